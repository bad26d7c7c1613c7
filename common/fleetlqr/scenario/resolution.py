"""From a scenario's keys to a `Setup`: defaults filled in, and contradictions refused."""

import logging
from collections.abc import Collection, Iterable

import numpy as np

from fleetlqr.aggregation import PRE_AGGREGATIONS, RULES
from fleetlqr.errors import InputError, unknown
from fleetlqr.maths.arrays import Array, checked
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.maths.randomness import Purpose, stream
from fleetlqr.protocol import limits
from fleetlqr.protocol.methods import METHODS
from fleetlqr.scenario.keys import LearningSection, Scenario
from fleetlqr.scenario.own_code import is_code_name, name_of
from fleetlqr.scenario.server_view import Setup
from fleetlqr.truth.fleet import Fleet

log = logging.getLogger("fleetlqr")


def setup_of(scenario: Scenario) -> Setup:
    """Raises InputError, naming the key, where keys contradict each other."""
    scenario = scenario.model_copy(update={"learning": scenario.learning.for_method()})
    learning, schedule, network = scenario.learning, scenario.schedule, scenario.network
    if learning.method not in METHODS:
        raise InputError(f"learning.method: {unknown('method', learning.method, METHODS)}")
    _check_name("aggregator", learning.aggregator, RULES)
    _check_name("pre_aggregator", learning.pre_aggregator, PRE_AGGREGATIONS)
    if schedule.horizon > limits.HORIZON:
        raise InputError(
            f"schedule: the horizon is {schedule.horizon} steps; the limit is {limits.HORIZON}"
        )
    fleet = Fleet(scenario) if scenario.fleet.simulated else None
    dimensions, size = (fleet.dimensions, fleet.size) if fleet else _real_fleet(scenario)
    if size > network.max_clients:
        raise InputError(f"network.max_clients is below the fleet's {size} plants")
    _check_standing(scenario)
    initial_models = _initial_models(scenario, dimensions, fleet)
    ends = METHODS[learning.method].stage_ends(schedule.first_epoch, schedule.epochs)
    period = scenario.fleet.period
    usual_step = 0.001 if fleet else 2 * (period or 0.5)
    return Setup(
        scenario.seed,
        dimensions,
        scenario.fleet.disturbances or 0,
        size,
        # Not every kind of a standing fleet need have come yet.
        _cluster_count(learning, len(initial_models), None if schedule.standing else fleet),
        initial_models,
        schedule.first_epoch,
        () if schedule.standing else ends,
        period,
        usual_step if network.step_seconds is None else network.step_seconds,
        learning,
        network,
        _max_adversaries(learning, fleet),
    )


def _max_adversaries(learning: LearningSection, fleet: Fleet | None) -> float:
    if isinstance(learning.max_adversaries, float):
        return learning.max_adversaries
    if fleet is None:
        raise InputError('learning.max_adversaries = "true" is for simulated plants; give a share')
    # A rule works on one cluster at a time, and can allow only for a minority.
    return min(float(np.divide(fleet.liars, fleet.counts).max()), 0.49)


def with_rule(scenario: Scenario, rule: object | None) -> Scenario:
    """The scenario as it is run and recorded where a function stands in for its rule."""
    if rule is None:
        return scenario
    if not callable(rule):
        raise InputError(f"rule= takes a function, found {rule!r:.60}; or set learning.aggregator")
    learning = scenario.learning.model_copy(update={"aggregator": f"<python>:{name_of(rule)}"})
    return scenario.model_copy(update={"learning": learning})


def warn_of(scenarios: Iterable[Scenario]) -> None:
    """A line for what would mislead in the runs of one command, such as a sweep's."""
    scenarios = list(scenarios)
    _warn_of_cold_start(scenarios)
    idle: dict[str, str] = {}
    used: set[str] = set()
    for scenario in scenarios:
        reasons = _idle_keys(scenario)
        idle |= reasons
        used |= _changed_keys(scenario) - reasons.keys()
    for key in sorted(idle.keys() - used):
        log.warning("%s has no effect %s", key, idle[key])


def _changed_keys(scenario: Scenario) -> set[str]:
    changed = scenario.model_dump(include={"learning", "adversary"}, exclude_defaults=True)
    return {f"{section}.{key}" for section, keys in changed.items() for key in keys}


def _idle_keys(scenario: Scenario) -> dict[str, str]:
    """The keys that are set to no purpose, each with the reason."""
    learning, method = scenario.learning, scenario.learning.method
    idle = {f"learning.{key}": f"under {method}" for key in METHODS[method].ignores}
    if method != "rcsi" and learning.aggregator is None:
        idle.setdefault("learning.pre_aggregator", f"under {method} without learning.aggregator")
    if scenario.fleet.simulated and not any(Fleet(scenario).liars):
        idle["adversary.fraction"] = "on clusters so small: it gives no liar; see adversary.count"
        idle["adversary.attack"] = "in a fleet with no liar; set adversary.count or fraction"
    if (scenario.adversary.start_epoch or 0) > scenario.schedule.epochs:
        idle["adversary.start_epoch"] = "but to keep all honest: the run has fewer epochs"
    changed = _changed_keys(scenario)
    return {key: why for key, why in idle.items() if key in changed}


def _warn_of_cold_start(scenarios: Iterable[Scenario]) -> None:
    """One line, if rcsi runs in any of them without initial models or early exploration."""
    for learning in (s.learning.for_method() for s in scenarios if s.learning.method == "rcsi"):
        missing = []
        if learning.warm_start is None and not learning.initial_models:
            missing.append("learning.warm_start (or learning.initial_models)")
        if learning.first_exploration is None and not learning.exploration:
            missing.append("learning.first_exploration")
        if missing:
            keys = " and ".join(missing)
            log.warning("rcsi assumes a good start, and may learn badly without one: set %s", keys)
            return


def _check_name(key: str, name: str | None, known: Collection[str]) -> None:
    if name is not None and name not in known and not is_code_name(name):
        raise InputError(f"learning.{key}: {unknown(key.replace('_', '-'), name, known)}")


def _check_standing(scenario: Scenario) -> None:
    learning = scenario.learning
    if not scenario.schedule.standing:
        if scenario.network.keep_days is not None:
            raise InputError("network.keep_days is for a standing fleet: pass --standing")
        return
    if not METHODS[learning.method].keeps_reports:
        raise InputError(f"a standing fleet needs rcsi-plus, not {learning.method}")
    for key, value in {
        "fleet.clients": scenario.fleet.clients,
        "learning.first_exploration": learning.first_exploration,
        "learning.exploration": learning.exploration,
        "learning.warm_start": learning.warm_start,
        "learning.initial_models": learning.initial_models,
    }.items():
        if value is not None:
            raise InputError(f"{key} is for a run with a horizon, not for a standing fleet")


def require_horizon(scenario: Scenario) -> None:
    if scenario.schedule.standing:
        raise InputError(
            "schedule.standing: a standing fleet has no end, so it is for `fleetlqr server` alone"
        )


def _real_fleet(scenario: Scenario) -> tuple[Dimensions, int]:
    fleet = scenario.fleet
    standing = bool(scenario.schedule.standing)
    if fleet.states is None or fleet.inputs is None or (fleet.clients is None and not standing):
        raise InputError(
            "real plants need both fleet.states and fleet.inputs"
            if standing
            else "real plants need all of fleet.states, fleet.inputs and fleet.clients"
        )
    simulation_only = {
        "fleet.plants": fleet.plants,
        "fleet.cluster": fleet.cluster,
        "fleet.heterogeneity": fleet.heterogeneity,
        "fleet.width": fleet.width,
        "fleet.Q": fleet.Q,
        "fleet.R": fleet.R,
        "learning.warm_start": scenario.learning.warm_start is not None,
        "adversary.fraction": scenario.adversary.fraction,
        "adversary.count": scenario.adversary.count,
        "network.participation": scenario.network.participation,
    }
    for key, value in simulation_only.items():
        if value:
            raise InputError(f"{key} is for simulated plants, and fleet.states for real ones")
    method = scenario.learning.method
    for key, count in {"lags": fleet.lags, "disturbances": fleet.disturbances}.items():
        if count and not METHODS[method].extends_model:
            raise InputError(f"fleet.{key}: {method} has no {key}; use rcsi-plus")
    # To a model, measured disturbances are further inputs, after the commanded ones.
    dimensions = Dimensions(fleet.states, fleet.inputs + (fleet.disturbances or 0), fleet.lags or 0)
    limits.check_dimensions(dimensions)
    return dimensions, fleet.clients or 0


def _cluster_count(learning: LearningSection, initial: int, fleet: Fleet | None) -> int | None:
    kinds = min(len(fleet.nominal), limits.CLUSTERS) if fleet else "auto"
    count = learning.clusters or initial or kinds
    if isinstance(count, str):
        if not METHODS[learning.method].counts_clusters:
            raise InputError(f'learning.clusters: {learning.method} needs a number, not "auto"')
        return None
    if initial not in (0, count):
        key = "initial_models" if learning.warm_start is None else "warm_start"
        raise InputError(f"learning.{key} gives {initial} models, but learning.clusters is {count}")
    return count


def _initial_models(scenario: Scenario, dimensions: Dimensions, fleet: Fleet | None) -> Array:
    learning = scenario.learning
    if learning.initial_models is not None:
        if learning.warm_start is not None:
            raise InputError("learning.warm_start and learning.initial_models exclude each other")
        shape = (None, *dimensions.model)
        return checked("learning.initial_models", learning.initial_models, shape)
    if learning.warm_start is None or fleet is None:
        return np.zeros((0, *dimensions.model))
    offsets = stream(scenario.seed, Purpose.WARM_START).standard_normal(fleet.nominal.shape)
    offsets /= np.linalg.norm(offsets, axis=(1, 2), keepdims=True)
    return fleet.nominal + learning.warm_start * offsets
