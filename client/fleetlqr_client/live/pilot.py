"""The learner's side of a real plant: it answers the server, and issues orders to the loop.

A real plant cannot stand still. So each stage is a number of steps counted from when its plan
arrives; after them the plant keeps its gain, without exploring, until the next plan. Between
plans, and after the last, the pilot reviews the rows as they come and may plan again by itself.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fleetlqr.errors import InputError
from fleetlqr.protocol.conditions import Trouble
from fleetlqr.protocol.messages import (
    Broadcast,
    ClientMessage,
    Ready,
    ServerMessage,
    Telemetry,
    Welcome,
)
from fleetlqr.protocol.schedule import stage_length
from fleetlqr_client.attacks import Tactic
from fleetlqr_client.attacks.view import view_of
from fleetlqr_client.connection.state_file import StateFile
from fleetlqr_client.learning.control import Advice, Control, Span, Task
from fleetlqr_client.learning.intake.screening import Intake
from fleetlqr_client.learning.learner import Learner
from fleetlqr_client.live.status import Monitor
from fleetlqr_client.live.stepping.law import Law
from fleetlqr_client.live.stepping.regulator import Regulator

# A plan lasts until the data has grown by this share, in number or in what it tells.
_GROWTH = 0.5
# With no gain yet, exploration is planned for this many steps at most, however late it starts.
_HASTE = 64
# Steps between reviews: at least, at most while a gain is unproven, and at most.
_SOONEST, _WATCHFUL, _RELAXED = 6, 32, 128


@dataclass(frozen=True, eq=False)
class Orders:
    """Replaced whole. Times are counts of steps."""

    law: Law
    stage: int = -1
    stage_end: float = 0  # exploring stops here
    review_at: float = math.inf  # when the loop is to ask for `Pilot.review`
    reported: bool = True  # whether the next move is the server's


class Pilot:
    def __init__(
        self,
        name: str,
        task: Task,
        regulator: Regulator,
        rng: np.random.Generator,
        tactic: Tactic | None = None,
        file: StateFile | None = None,
    ) -> None:
        self._task, self._rng, self._tactic, self._file = task, rng, tactic, file
        self.regulator = regulator
        self.monitor = Monitor(name)
        self.orders = Orders(Law(Control.initial(task), task, lenient=True))
        self.finished = False
        self._parts: tuple[Learner, Intake] | None = None
        self._advice: Advice | None = None
        self._stage_end = self._plan_end = math.inf
        self._reported = True
        self._trips = 0

    def handle(self, message: ServerMessage) -> Sequence[ClientMessage]:
        if isinstance(message, Welcome):
            if self._parts is None:
                self._begin(message)
            return ()
        assert self._parts is not None, "a link begins with Welcome"
        learner, intake = self._parts
        if isinstance(message, Broadcast):
            (update,) = learner.updates(message)
            if self._tactic is not None:
                update = self._tactic.lie(view_of(learner, 0, update, message, lambda: self._rng))
            return [update]
        known, advice = learner.stage, learner.advice([message])
        self._reported = False
        self._catch_up(learner, intake)
        if advice.stage > known:
            # The plant's safety never rests on the server's word.
            self._advice = replace(advice, binding=False)
            length = stage_length(learner.welcome.stage_ends, advice.stage)
            self._stage_end = self.regulator.steps + length
            self._plan(learner, intake, self._advice)
            # The loop has gone on during the solve, so count from now.
            self._stage_end = self.regulator.steps + length
            self.finished = advice.stage == len(learner.welcome.stage_ends)
        return self._conclude(learner)

    def review(self) -> Sequence[ClientMessage]:
        """Act on the steps played so far. This needs no server."""
        if self._parts is None or self._advice is None:
            self.orders = replace(self.orders)
            return ()
        learner, intake = self._parts
        self._catch_up(learner, intake)
        steps = self.regulator.steps
        objection = learner.policy.objects(learner.ledger, closed=self._closed)
        novel = intake.novelty > _GROWTH * self._task.dimensions.regressors
        stale = novel or self._plan_end <= steps < self._stage_end
        # At a stage's end the server's plan is about to come, with more to go on.
        expected = steps >= self._stage_end and not self._reported
        if learner.policy.sceptical and (objection or stale) and not expected:
            self._plan(learner, intake, self._advice)
        return self._conclude(learner)

    @property
    def _closed(self) -> bool:
        """Whether the run is over, or waits for its server."""
        return self.finished or (self._reported and self.regulator.steps >= self._stage_end)

    def _begin(self, welcome: Welcome) -> None:
        task = self._task
        if welcome.lags != task.lags:
            raise InputError(
                f"the server's models have {welcome.lags} lags, not {task.lags}; start it with "
                f"--states {len(task.Q)} --lags {task.lags}"
            )
        learner = Learner(task, welcome)
        if self._file is not None and (stored := self._file.restore(learner)) is not None:
            if stored.get("task") != self._task_as_lists():
                raise self._file.refused("was saved with another Q, R, K0 or lags")
            self.orders = Orders(self._law(learner))
        self._parts = learner, Intake(learner)

    def _catch_up(self, learner: Learner, intake: Intake) -> None:
        regulator, changes = self.regulator, intake.changes
        if trips := regulator.guard.trips - self._trips:
            self._trips += trips
            self.monitor.note(Trouble.GUARD, regulator.steps)
            if learner.policy.sceptical:
                learner.count_trips(np.array([trips]))
            elif not learner.control.fallen[0]:
                learner.trip(np.array([True]))
        if (rows := regulator.take()) is not None:
            intake.take(rows)
        if intake.changes > changes:
            self.monitor.note(Trouble.CHANGED, regulator.steps)

    def _plan(self, learner: Learner, intake: Intake, advice: Advice) -> None:
        ends, steps = learner.welcome.stage_ends, self.regulator.steps
        learner.inflation, self.monitor.history = intake.misfit()
        remaining = 0
        if advice.stage < len(ends):
            remaining = ends[-1] - ends[advice.stage] + int(max(self._stage_end - steps, 1))
        span = max(_SOONEST, round(_GROWTH * learner.sums.samples[0]))
        if np.isnan(learner.ledger.target).any():
            span = min(span, _HASTE)
        learner.adopt(advice, Span(span, remaining, min(span, _RELAXED), closed=self._closed))
        if self._file is not None:
            self._file.save(learner, advice.stage, task=self._task_as_lists())
        if not learner.control.dither.any():
            span = max(span, round(_GROWTH * learner.sums.samples[0]))
        self._plan_end, intake.novelty = steps + span, 0.0

    def _conclude(self, learner: Learner) -> Sequence[ClientMessage]:
        """Issue new orders, and report if the stage is over."""
        steps, control = self.regulator.steps, learner.control
        due = steps >= self._stage_end and not self._reported
        self._reported |= due
        self.monitor.update(learner, steps, self.regulator.saturated, exploring=not self.finished)
        longest = _RELAXED if learner.ledger.proven[0] else _WATCHFUL
        review_at: float = steps + min(max(_SOONEST, learner.sums.samples[0] // 4), longest)
        if not self._reported:
            review_at = min(review_at, self._stage_end)
        law = self.orders.law if self.orders.law.control is control else self._law(learner)
        self.orders = Orders(law, learner.stage, self._stage_end, review_at, self._reported)
        if not due:
            return ()
        telemetry = Telemetry(
            learner.stage,
            int(control.fallbacks[0]),
            None if np.isnan(control.estimate).any() else control.estimate[0],
            control.gain[0],
            honest=not self._tactic,
            condition=self.monitor.condition,
        )
        return [telemetry, Ready(learner.stage)]

    def _law(self, learner: Learner) -> Law:
        return Law(learner.control, self._task, lenient=learner.policy.sceptical)

    def _task_as_lists(self) -> list[object]:
        task = self._task
        return [part.tolist() for part in (task.Q, task.R, task.K0)] + [task.lags] * bool(task.lags)
