"""Saying what a real plant is doing and why. docs/hardware.md explains it to users."""

import logging
from collections import Counter
from dataclasses import dataclass

import numpy as np

from fleetlqr.errors import PeerError, worth_logging
from fleetlqr.protocol.conditions import WARNINGS, Activity, Condition, Trouble
from fleetlqr_client.learning.learner import Learner
from fleetlqr_client.learning.safety.ledger import BASELINE, TRIAL

log = logging.getLogger("fleetlqr")

_REASONS = {
    Activity.WAITING: "on K0, until a server sends a plan",
    Activity.MEASURING: "on K0, to measure its cost",
    Activity.EXPLORING: "on K0 with a test signal, until a gain is safe to try",
    Activity.TRIAL: "on a learnt gain, which has not yet measured better than K0",
    Activity.IMPROVED: "on a learnt gain, which has measured better than K0",
    Activity.FALLBACK: "on K0, because the state grew far beyond its usual level",
    Activity.HOLDING: "on K0, because no learnt gain is safe",
}
# Troubles are judged over about this many steps.
_RECENT = 400
# Inputs that are cut off on this share of the steps count as saturated.
_SATURATED = 0.2
# Residuals call for lags when one more would explain this share of some state's noise.
_HISTORY = 0.1
# Learning has stalled when this many steps for each regressor, and `_RECENT`, bring no gain.
_STALLED = 10


@dataclass(frozen=True)
class Status:
    activity: str
    reason: str
    cost: float | None  # measured, per step, under the gain in force
    k0_cost: float | None
    lags: int  # how many the gain in force uses
    warnings: tuple[str, ...]
    connected: bool
    changes: int = 0  # how often the plant has been found to have changed

    @staticmethod
    def of(condition: Condition, *, tripped: bool, connected: bool) -> "Status":
        activity = Activity.FALLBACK if tripped else condition.activity
        warnings = tuple(WARNINGS[trouble] for trouble in condition.troubles)
        costs = condition.cost, condition.k0_cost
        return Status(
            activity.value,
            _REASONS[activity],
            *costs,
            condition.lags,
            warnings,
            connected,
            condition.changes,
        )

    def __str__(self) -> str:
        known = self.cost is not None and self.k0_cost is not None
        costs = f"; cost {self.cost:.3g} a step, K0's {self.k0_cost:.3g}" if known else ""
        return "\n  warning: ".join([f"{self.activity}: {self.reason}{costs}", *self.warnings])


class Monitor:
    """Keeps a plant's condition, and logs each trouble as it begins."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._until: dict[Trouble, int] = {}
        self._begun: Counter[Trouble] = Counter()
        self._steps = self._saturated = 0
        self._saturation = self._on_K0 = 0.0
        self.changes = self._ignored = 0
        self.history = 0.0  # see `Misfit`
        self.condition = Condition(Activity.WAITING)

    def note(self, trouble: Trouble, step: int) -> None:
        self._until[trouble] = step + _RECENT

    def ignored(self, error: PeerError) -> None:
        self._ignored += 1
        if worth_logging(self._ignored):
            log.warning("%r ignored the server's clusters: %s", self._name, error)

    def update(
        self, learner: Learner, steps: int, saturated: int, late: float, *, over: bool
    ) -> None:
        """`steps` and `saturated` are counts since the start. The last `late` steps were spent
        waiting for the server or a review, and say nothing of whether the plant can learn."""
        ledger, dimensions = learner.ledger, learner.task.dimensions
        played, cut = steps - self._steps, saturated - self._saturated
        self._steps, self._saturated = steps, saturated
        self._saturation += (cut - played * self._saturation) / max(played, _RECENT / 4)
        activity = _activity(learner, exploring=not over)
        idle = learner.policy.sceptical and bool(np.isnan(ledger.target).any())
        self._on_K0 = (self._on_K0 + max(played - late, 0)) * idle
        for trouble, present in {
            Trouble.SATURATED: self._saturation > _SATURATED,
            Trouble.LAGS: self.history > _HISTORY and ledger.ill_fitting[0],
            Trouble.FAILED: ledger.failures[0] > 0 and ledger.boldness[0] < 1,
            Trouble.GUARD: learner.control.fallen[0],
            Trouble.STALLED: self._on_K0
            > (0 if over else _RECENT + _STALLED * dimensions.regressors),
        }.items():
            if present:
                self._until[trouble] = steps + (_RECENT if trouble is Trouble.SATURATED else 0)
        troubles = tuple(t for t in Trouble if self._until.get(t, -1) >= steps)
        for trouble in troubles:
            if trouble not in self.condition.troubles:
                self._begun[trouble] += 1
                if worth_logging(self._begun[trouble]):
                    log.warning("%r: %s", self._name, WARNINGS[trouble])
        lags = dimensions.lags_of(learner.control.gain)
        self.condition = Condition(activity, troubles, *_costs(learner), lags, self.changes)


def _activity(learner: Learner, *, exploring: bool) -> Activity:
    control, ledger = learner.control, learner.ledger
    if control.fallen[0]:
        return Activity.FALLBACK
    if control.learnt[0]:
        return Activity.IMPROVED if ledger.proven[0] else Activity.TRIAL
    if exploring and control.dither.any():
        return Activity.EXPLORING
    return Activity.MEASURING if ledger.watching[0] else Activity.HOLDING


def _costs(learner: Learner) -> tuple[float | None, float | None]:
    """Beside a learnt gain's, K0's cost is put on the same footing: the same resets and jumps."""
    steps, plain, settled, _ = (part[0].tolist() for part in learner.ledger.reading)
    own = plain[BASELINE] if steps[BASELINE] else None
    if not (learner.control.learnt[0] and steps[TRIAL]):
        return (None if learner.control.learnt[0] else own), own
    alike = plain[TRIAL] - settled[TRIAL] + settled[BASELINE]
    return plain[TRIAL], alike if own is not None and alike > 0 else own
