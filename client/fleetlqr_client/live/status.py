"""Saying what a real plant is doing and why. docs/guides/hardware.md explains it to users."""

import logging
from collections import Counter
from dataclasses import dataclass

from fleetlqr.errors import PeerError, RunError, worth_logging
from fleetlqr.protocol.conditions import WARNINGS, Activity, Condition, Mode, Trouble
from fleetlqr_client.learning.learner import Learner
from fleetlqr_client.learning.policy import Task
from fleetlqr_client.live.regulator import Regulator

log = logging.getLogger("fleetlqr")

_REASONS = {
    Activity.WAITING: "on {}, until there is a first plan",
    Activity.MEASURING: "on {}, to measure its cost",
    Activity.EXPLORING: "on {} with a test signal, until a gain is safe to try",
    Activity.TRIAL: "on a learnt gain, which has not yet measured better than {}",
    Activity.IMPROVED: "on a learnt gain, which has measured better than {}",
    Activity.FALLBACK: "on {}, because the cost rose far beyond its usual level",
    Activity.HOLDING: "on {}, because there is no correction to try",
}
# Troubles are judged over about this many steps.
_RECENT = 400
# Inputs that are at a limit on this share of the steps count as saturated.
_SATURATED = 0.2
# A suspect model calls for lags when one more would explain this share of some state's noise.
_HISTORY = 0.1
# Learning has stalled when this many steps for each regressor, and `_RECENT`, bring no gain.
_STALLED = 10


@dataclass(frozen=True)
class Status:
    activity: str
    reason: str
    cost: float | None  # measured, per step, under the correction if there is one
    k0_cost: float | None  # another name for `baseline_cost`
    lags: int  # how many the learnt gain uses
    warnings: tuple[str, ...]
    connected: bool
    changes: int = 0  # how often the plant has been found to have changed
    authority: tuple[float, ...] = ()  # the present bound on the correction, by input
    mode: str = "learn"

    @property
    def baseline_cost(self) -> float | None:
        return self.k0_cost

    def __str__(self) -> str:
        known = self.cost is not None and self.k0_cost is not None
        costs = f"; cost {self.cost:.3g} a step, against {self.k0_cost:.3g}" if known else ""
        return "\n  warning: ".join([f"{self.activity}: {self.reason}{costs}", *self.warnings])


class Monitor:
    """Keeps a plant's troubles, and logs each as it begins. It changes nothing else."""

    def __init__(self, name: str, task: Task, regulator: Regulator) -> None:
        self._name, self._dimensions, self._regulator = name, task.dimensions, regulator
        self._until: dict[Trouble, float] = {}
        self._begun: Counter[Trouble | None] = Counter()
        self._steps = self._saturated = self._froze = self._fallbacks = self._changes = 0
        self._saturation = self._idle = 0.0
        self._troubles: tuple[Trouble, ...] = ()
        self.history = 0.0  # see `Misfit`

    def condition(self) -> Condition:
        """All but the troubles comes straight from the supervisor, and so is never out of date."""
        regulator = self._regulator
        trials, law = regulator.supervisor.trials, regulator.law
        baseline_cost = trials.reference.cost
        cost = (trials.offer.feedback and trials.comparison.cost) or baseline_cost
        lags = self._dimensions.lags_of(law.proposal.gain) if law else 0
        costs = cost or None, baseline_cost or None
        return Condition(regulator.activity, self._troubles, *costs, lags, self._changes)

    def status(self, *, connected: bool) -> Status:
        now, regulator = self.condition(), self._regulator
        baseline = "your controller" if regulator.own_baseline else "K0"
        return Status(
            now.activity.value,
            _REASONS[now.activity].format(baseline),
            now.cost,
            now.k0_cost,
            now.lags,
            tuple(WARNINGS[trouble] for trouble in now.troubles),
            connected,
            now.changes,
            tuple(regulator.supervisor.authority.tolist()),
            regulator.mode.value,
        )

    def ignored(self, error: PeerError) -> None:
        self._log(None, f"ignored the server's clusters: {error}")

    def unsaved(self, error: RunError | None) -> None:
        """The outcome of the last save."""
        self._set({Trouble.UNSAVED: error is not None}, float("inf"), f" ({error})")

    def ordered(self, mode: Mode) -> None:
        log.warning("%r: the operator has set the mode to %s", self._name, mode)

    def expiring(self, soon: bool) -> None:
        self._set({Trouble.EXPIRING: soon}, float("inf"))

    def stopped(self) -> None:
        self._set({Trouble.STOPPED: True}, float("inf"))

    def update(self, learner: Learner, changes: int, late: float, *, over: bool) -> None:
        """The last `late` steps were spent waiting for the server or a review, and say nothing of
        whether the plant can learn."""
        regulator, trials = self._regulator, self._regulator.supervisor.trials
        steps, saturated = regulator.steps, regulator.supervisor.saturated
        froze = regulator.supervisor.froze
        played, cut = steps - self._steps, saturated - self._saturated
        self._saturation += (cut - played * self._saturation) / max(played, _RECENT / 4)
        idle = regulator.mode is Mode.LEARN and not learner.proposal.learnt[0]
        self._idle = (self._idle + max(played - late, 0)) * idle
        patience = 0 if over else _RECENT + _STALLED * self._dimensions.regressors
        events = {
            Trouble.GUARD: trials.fallbacks > self._fallbacks or learner.proposal.aborted[0],
            Trouble.CHANGED: changes > self._changes,
            Trouble.STUCK: froze > self._froze,
            Trouble.SATURATED: self._saturation > _SATURATED,
        }
        self._set({trouble: True for trouble, seen in events.items() if seen}, steps + _RECENT)
        conditions = {
            Trouble.LAGS: self.history > _HISTORY and learner.data.suspect,
            Trouble.FAILED: trials.authority.share < 1 and learner.proposal.learnt[0],
            Trouble.STALLED: self._idle > patience,
        }
        self._set(conditions, float("inf"))
        self._steps, self._saturated, self._froze = steps, saturated, froze
        self._fallbacks, self._changes = trials.fallbacks, changes

    def _set(self, troubles: dict[Trouble, bool], until: float, detail: str = "") -> None:
        self._until |= {trouble: until if present else -1 for trouble, present in troubles.items()}
        present = tuple(t for t in Trouble if self._until.get(t, -1) >= self._regulator.steps)
        for trouble in present:
            if trouble not in self._troubles:
                self._log(trouble, WARNINGS[trouble] + detail)
        self._troubles = present

    def _log(self, kind: Trouble | None, text: str) -> None:
        self._begun[kind] += 1
        if worth_logging(self._begun[kind]):
            log.warning("%r: %s", self._name, text)
