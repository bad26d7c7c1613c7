"""The learner's side of a real plant: it answers the server, and issues orders to the loop.

Between the server's plans, and without any, the pilot reviews the rows as they come and may plan
again by itself.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fleetlqr.errors import InputError, PeerError
from fleetlqr.protocol.conditions import Trouble
from fleetlqr.protocol.messages import (
    Broadcast,
    ClientMessage,
    Clusters,
    Finish,
    Plan,
    Ready,
    ServerMessage,
    Telemetry,
    Update,
    Welcome,
)
from fleetlqr_client.attacks import Tactic
from fleetlqr_client.attacks.view import view_of
from fleetlqr_client.connection.state_file import NOT_STANDING, StateFile
from fleetlqr_client.learning.control import Advice, Control, Span, Task
from fleetlqr_client.learning.intake.screening import Intake
from fleetlqr_client.learning.learner import Learner
from fleetlqr_client.learning.vetting import STANDING
from fleetlqr_client.live.status import Monitor
from fleetlqr_client.live.stepping.law import Law
from fleetlqr_client.live.stepping.regulator import Regulator
from fleetlqr_client.live.timetable import OwnPace, Stages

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
        prior: Clusters | None = None,
    ) -> None:
        self._task, self._rng, self._tactic, self._file = task, rng, tactic, file
        self._prior = prior
        self.regulator = regulator
        self.monitor = Monitor(name)
        self.orders = Orders(Law(Control.initial(task), task, lenient=True))
        self.finished = self.standing = False
        self._parts: tuple[Learner, Intake] | None = None
        self._timetable: Stages | OwnPace = OwnPace()
        self._advice: Advice | None = None
        self._plan_end = math.inf
        self._trips = 0
        if file is not None and file.standing:
            self.stand()

    def stand(self) -> None:
        """Begin to learn with no horizon, and with no word from a server."""
        if self._parts is None:
            self._begin(STANDING)

    def handle(self, message: ServerMessage) -> Sequence[ClientMessage]:
        if isinstance(message, Welcome):
            self._check(message)
            if self._parts is None:
                self._begin(message)
            return ()
        assert self._parts is not None, "a link begins with Welcome"
        learner, intake = self._parts
        if isinstance(message, Broadcast):
            return [self._update(learner, message)]
        advice, timetable = self._vetted(learner, message), self._timetable
        news = timetable.hear(advice.stage)
        self._catch_up(learner, intake)
        if news:
            # The plant's safety never rests on the server's word.
            self._advice = replace(advice, binding=False)
            timetable.count_from(*self._clock(learner))
            self._plan(learner, intake, self._advice)
            # The loop has gone on during the solve, so count from now.
            timetable.count_from(*self._clock(learner))
            self.finished = timetable.finished
        return self._conclude(learner)

    def review(self, *, leaving: bool = False) -> Sequence[ClientMessage]:
        """Act on the steps played so far. This needs no server.

        A plant that is `leaving` a standing fleet saves and reports all that it has.
        """
        if self._parts is None or self._advice is None:
            self.orders = replace(self.orders)
            return ()
        (learner, intake), timetable = self._parts, self._timetable
        self._catch_up(learner, intake)
        steps, samples = self._clock(learner)
        objection = learner.policy.objects(learner.ledger, closed=timetable.closed(steps))
        novel = intake.novelty > _GROWTH * self._task.dimensions.regressors
        stale = novel or self._plan_end <= steps < timetable.explores_until
        # After a report the server's plan is about to come, with more to go on.
        expected = steps >= timetable.next_report(steps, samples)
        if leaving:
            self._save(learner)
        elif learner.policy.sceptical and (objection or stale) and not expected:
            self._plan(learner, intake, self._advice)
        return self._conclude(learner, at_once=leaving)

    def _vetted(self, learner: Learner, message: Plan | Finish) -> Advice:
        """A standing server sends one answer to a report, so a bad one stands for "no news"."""
        try:
            return learner.advice([message])
        except PeerError as error:
            if not (self.standing and isinstance(message, Plan)):
                raise
            self.monitor.ignored(error)
            return learner.advice([Plan(message.stage, learner.clusters, None, None)])

    def _clock(self, learner: Learner) -> tuple[int, float]:
        return self.regulator.steps, float(learner.sums.samples[0])

    def _check(self, welcome: Welcome) -> None:
        task = self._task
        if welcome.lags != task.lags:
            raise InputError(
                f"the server's models have {welcome.lags} lags, not {task.lags}; start it with "
                f"--states {len(task.Q)} --lags {task.lags}"
            )
        if self.standing and not welcome.standing and self._file is not None:
            raise self._file.refused(NOT_STANDING)

    def _begin(self, welcome: Welcome) -> None:
        learner = Learner(self._task, welcome, self._prior)
        if self._file is not None and (stored := self._file.restore(learner)) is not None:
            if stored.get("task") != self._task_as_lists():
                raise self._file.refused("was saved with another Q, R, K0 or lags")
            self.orders = Orders(self._law(learner))
        self._parts = learner, (intake := Intake(learner))
        self.standing = welcome.standing
        if welcome.standing:
            advice = learner.advice([Plan(0, learner.clusters, None, None)])
            self._advice = replace(advice, binding=False)
            self._plan(learner, intake, self._advice)
            self._conclude(learner)
        else:
            self._timetable = Stages(welcome.stage_ends)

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
            self.monitor.changes = intake.changes

    def _plan(self, learner: Learner, intake: Intake, advice: Advice) -> None:
        steps, samples = self._clock(learner)
        learner.inflation, self.monitor.history = intake.misfit()
        usual = max(_SOONEST, round(_GROWTH * samples))
        span = min(usual, _HASTE) if np.isnan(learner.ledger.target).any() else usual
        remaining, closed = self._timetable.remaining(steps, samples), self._timetable.closed(steps)
        learner.adopt(advice, Span(span, remaining, min(span, _RELAXED), closed=closed))
        self._save(learner)
        self._plan_end = steps + (span if learner.control.dither.any() else usual)
        intake.novelty = 0.0

    def _save(self, learner: Learner) -> None:
        if self._file is not None:
            self._file.save(learner, learner.stage, task=self._task_as_lists())

    def _conclude(self, learner: Learner, *, at_once: bool = False) -> Sequence[ClientMessage]:
        """Issue new orders, and report if it is time."""
        (steps, samples), control, timetable = (
            self._clock(learner),
            learner.control,
            self._timetable,
        )
        due = not timetable.awaits_server and (
            at_once or steps >= timetable.next_report(steps, samples)
        )
        timetable.awaits_server |= due
        late = max(steps - min(self.orders.stage_end, self.orders.review_at), 0)
        self.monitor.update(learner, steps, self.regulator.saturated, late, over=self.finished)
        longest = _RELAXED if learner.ledger.proven[0] else _WATCHFUL
        review_at = steps + min(max(_SOONEST, samples // 4), longest)
        self.orders = Orders(
            self.orders.law if self.orders.law.control is control else self._law(learner),
            learner.stage,
            timetable.explores_until,
            min(review_at, timetable.next_report(steps, samples)),
            timetable.awaits_server,
        )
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
        if self.standing:
            return [telemetry, self._update(learner, learner.standing_round)]
        return [telemetry, Ready(learner.stage)]

    def _update(self, learner: Learner, broadcast: Broadcast) -> Update:
        (update,) = learner.updates(broadcast)
        if self._tactic is None:
            return update
        return self._tactic.lie(view_of(learner, 0, update, broadcast, lambda: self._rng))

    def _law(self, learner: Learner) -> Law:
        return Law(learner.control, self._task, lenient=learner.policy.sceptical)

    def _task_as_lists(self) -> list[object]:
        task = self._task
        return [part.tolist() for part in (task.Q, task.R, task.K0)] + [task.lags] * bool(task.lags)
