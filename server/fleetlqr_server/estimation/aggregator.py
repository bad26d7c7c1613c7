"""A run's aggregation rule, whether built in or the user's own. extending.md describes it."""

import inspect
import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fleetlqr.aggregation import PRE_AGGREGATIONS, RULES, Context, Rule, aggregate
from fleetlqr.errors import InputError
from fleetlqr.maths.arrays import Array
from fleetlqr.maths.randomness import Purpose, stream
from fleetlqr.scenario import own_code
from fleetlqr.scenario.server_view import Setup

log = logging.getLogger("fleetlqr")


class Aggregator:
    """Each run has its own, so that no rule's state passes to the next."""

    def __init__(self, setup: Setup, own: Rule | None = None) -> None:
        assert setup.rule is not None, "rcsi-plus needs none for its own filter"
        self._setup, pre = setup, setup.learning.pre_aggregator
        self._rule = own_code.fresh(own or _named(setup.rule, RULES))
        self._pre = None if pre is None else own_code.fresh(_named(pre, PRE_AGGREGATIONS))
        self._takes_context = _takes_context(self._rule)

    @property
    def may_remember(self) -> bool:
        names = self._setup.rule, self._setup.learning.pre_aggregator
        return self._takes_context or any(own_code.is_code_name(name or "") for name in names)

    def step(
        self, gradients: Array, cluster: int, round: int, names: Sequence[str], model: Array
    ) -> Array:
        """F(gradients), which are those of these `names` at this `model`."""
        rule, setup, model = self._rule, self._setup, model.copy()
        rng = stream(setup.seed, Purpose.SERVER, round, cluster)

        def with_context(vectors: Array, f: int) -> Any:
            # After bucketing, a vector is nobody's own.
            senders = tuple(names) if len(vectors) == len(names) else ()
            return rule(vectors, f, Context(cluster, round, senders, model, rng))

        with_context.__name__ = own_code.name_of(rule)
        function = with_context if self._takes_context else rule
        vectors = gradients.reshape(len(gradients), -1)
        try:
            step = aggregate(vectors, setup.max_adversaries, function, self._pre, rng)
            # A server takes only finite updates, so this is the rule's own doing.
            if not np.isfinite(step).all():
                raise InputError(f"aggregation rule {own_code.name_of(rule)} returned NaN or inf")
        except InputError as error:
            raise InputError(f"in round {round}, cluster {cluster}: {error}") from error.__cause__
        return step.reshape(model.shape)


def warn_of_lost_state(aggregator: Aggregator | None) -> None:
    """For a run that resumes. A journal holds data alone, never a user's objects."""
    if aggregator is not None and aggregator.may_remember:
        log.warning("a rule's own state cannot be restored: whatever it remembered starts afresh")


def _named(name: str, table: Mapping[str, Callable[..., Any]]) -> Callable[..., Any]:
    return own_code.load(name) if own_code.is_code_name(name) else table[name]


def _takes_context(rule: Callable[..., Any]) -> bool:
    """A third parameter with a default is an option of the rule's, unless it is called context."""
    with suppress(ValueError, TypeError, IndexError):
        third = list(inspect.signature(rule).parameters.values())[2]
        positional = third.kind in (third.POSITIONAL_ONLY, third.POSITIONAL_OR_KEYWORD)
        return positional and (third.default is third.empty or third.name == "context")
    return False
