"""The estimator behind each method that a real server can run."""

from collections.abc import Callable

from fleetlqr.aggregation import Rule
from fleetlqr.errors import InputError
from fleetlqr.scenario.server_view import Setup
from fleetlqr_server.estimation.algorithm2 import Rcsi
from fleetlqr_server.estimation.interface import Estimator
from fleetlqr_server.estimation.pooling.estimator import RcsiPlus

ESTIMATORS: dict[str, Callable[[Setup, Rule | None], Estimator]] = {
    "rcsi": Rcsi,
    "rcsi-plus": RcsiPlus,
}


def estimator_for(setup: Setup, rule: Rule | None = None) -> Estimator:
    method = setup.learning.method
    if method not in ESTIMATORS:
        raise InputError(
            f"learning.method: {method!r} is a baseline for `fleetlqr simulate`; "
            f"a server runs {' or '.join(ESTIMATORS)}"
        )
    return ESTIMATORS[method](setup, rule)
