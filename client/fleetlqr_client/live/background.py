"""A real plant's learner, off the control thread: it answers the server and issues the next law.

Between the server's plans, and without any, it reviews the rows as they come and may plan again.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from fleetlqr.errors import InputError, PeerError, RunError
from fleetlqr.maths.regression import Sums
from fleetlqr.protocol.conditions import Mode
from fleetlqr.protocol.messages import (
    Broadcast,
    ClientMessage,
    Clusters,
    Finish,
    Plan,
    ServerMessage,
    SetMode,
    Telemetry,
    Update,
    Welcome,
)
from fleetlqr_client.attacks.attacker import Attacker
from fleetlqr_client.attacks.view import view_of
from fleetlqr_client.connection.state_file import NOT_STANDING, StateFile
from fleetlqr_client.learning.algorithm1 import PaperPolicy
from fleetlqr_client.learning.conversation import STANDING
from fleetlqr_client.learning.design.tracking import Signals, integral_action
from fleetlqr_client.learning.learner import Learner
from fleetlqr_client.learning.policy import Advice, Situation, Task
from fleetlqr_client.learning.preprocessing.screening import Screening
from fleetlqr_client.live.regulator import Law, Regulator
from fleetlqr_client.live.status import Monitor
from fleetlqr_client.live.timetable import OwnPace, Stages

# Steps between reviews, at least.
_SOONEST = 6


@dataclass(frozen=True, eq=False)
class Orders:
    """Replaced whole. Times are counts of steps."""

    law: Law | None = None
    stage: int = -1
    stage_end: float = 0  # exploring stops here
    review_at: float = math.inf  # when the loop is to ask for a review
    reported: bool = True  # whether the next move is the server's


class BackgroundLearner:
    def __init__(
        self,
        name: str,
        task: Task,
        regulator: Regulator,
        rng: np.random.Generator,
        attacker: Attacker | None = None,
        file: StateFile | None = None,
        prior: Clusters | None = None,
    ) -> None:
        self.task, self._rng, self._attacker, self._file = task, rng, attacker, file
        self._prior, self._signals = prior, Signals(task)
        self._integrating = np.zeros(len(task.R), dtype=bool)  # by any model so far: K0 is fixed
        self.regulator = regulator
        self.monitor = Monitor(name, task, regulator)
        self.orders = Orders()
        self.finished = self.standing = False
        self._parts: tuple[Learner, Screening] | None = None
        self._timetable: Stages | OwnPace = OwnPace()
        self._advice: Advice | None = None
        self._law: Law | None = None
        self._plan_end = math.inf
        self._fallbacks = 0  # the supervisor's, at the last plan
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
                self.regulator.ordered_mode = message.mode
                self._begin(message)
        if isinstance(message, Welcome | SetMode):
            return self._obey(message.mode)
        assert self._parts is not None, "a link begins with Welcome"
        learner, screening = self._parts
        if isinstance(message, Broadcast):
            return self._updates(message)
        advice, timetable = self._heard(learner, message), self._timetable
        news = timetable.hear(advice.stage)
        self._catch_up(learner, screening)
        if news:
            self._advice = advice
            timetable.count_from(*self._clock(learner))
            self._plan(learner, screening, advice)
            # The loop has gone on during the solve, so count from now.
            timetable.count_from(*self._clock(learner))
            self.finished = timetable.finished
        return self._conclude(learner, screening)

    def review(self, *, leaving: bool = False) -> Sequence[ClientMessage]:
        """Act on the steps played so far. This needs no server.

        A plant that is `leaving` a standing fleet saves and reports all that it has.
        """
        if self._parts is None or self._advice is None:
            self.orders = replace(self.orders)
            return ()
        (learner, screening), timetable = self._parts, self._timetable
        self._catch_up(learner, screening)
        steps, samples = self._clock(learner)
        overdue = self._plan_end <= steps
        harm = self.regulator.supervisor.trials.fallbacks > self._fallbacks
        # Once exploring is over, a gain stays until there is cause to doubt it.
        unsettled = not learner.proposal.learnt[0] or screening.changes + screening.loads > 0
        learning = steps < timetable.explores_until or unsettled
        stale = screening.restarted or harm or (learning and (screening.novel or overdue))
        # After a report the server's plan is about to come, with more to go on.
        expected = steps >= timetable.next_report(steps, samples)
        if leaving:
            self._save(learner)
        elif stale and not expected and not isinstance(learner.policy, PaperPolicy):
            self._plan(learner, screening, self._advice)
        elif overdue:
            self._plan_end = steps + self.task.tuning.memory
            self._issue(learner)  # the setpoint's habits may have changed
        return self._conclude(learner, screening, at_once=leaving)

    def _obey(self, mode: Mode) -> Sequence[ClientMessage]:
        """Keep the operator's order for a restart, and confirm whatever is out of the ordinary."""
        assert self._parts is not None, "a link begins with Welcome"
        before, self.regulator.ordered_mode = self.regulator.ordered_mode, mode
        if mode is not before:
            self.monitor.ordered(mode)
            self._save(self._parts[0])
        return () if mode is before is Mode.LEARN else [self._telemetry(self._parts[0])]

    def _heard(self, learner: Learner, message: Plan | Finish) -> Advice:
        """A standing server sends one answer to a report, so a bad one stands for "no news"."""
        conversation = learner.conversation
        try:
            return conversation.hear([message])
        except PeerError as error:
            if not (self.standing and isinstance(message, Plan)):
                raise
            self.monitor.ignored(error)
            return conversation.hear([Plan(message.stage, conversation.clusters, None, None)])

    def _clock(self, learner: Learner) -> tuple[int, float]:
        return self.regulator.steps, float(learner.data.sums.samples[0])

    def _check(self, welcome: Welcome) -> None:
        task = self.task
        if welcome.lags != task.lags:
            raise InputError(
                f"the server's models have {welcome.lags} lags, not {task.lags}; start it with "
                f"--states {len(task.Q)} --lags {task.lags}"
            )
        if self.standing and not welcome.standing and self._file is not None:
            raise self._file.refused(NOT_STANDING)

    def _begin(self, welcome: Welcome) -> None:
        learner = Learner(self.task, welcome, self._prior)
        if self._file is not None and (stored := self._file.restore(learner)) is not None:
            if stored.simulated is not None:
                raise self._file.refused("belongs to a simulated plant")
            self.regulator.supervisor.trials = stored.trials
            self.regulator.own_baseline |= stored.own_baseline
            self._issue(learner)
            self.orders, self.regulator.law = Orders(self._law), self._law
        self._parts = learner, (screening := Screening(learner))
        self.standing = welcome.standing
        if welcome.standing:
            self._advice = self._heard(learner, Plan(0, learner.conversation.clusters, None, None))
            self._plan(learner, screening, self._advice)
            self._conclude(learner, screening)
        else:
            self._timetable = Stages(welcome.stage_ends)

    def _catch_up(self, learner: Learner, screening: Screening) -> None:
        if (taken := self.regulator.take()) is None:
            return
        rows, histories = taken
        self._signals.learn(histories)
        if not isinstance(learner.policy, PaperPolicy):
            screening.take(rows)
            return
        regressors, targets = np.split(rows[None], [self.task.dimensions.regressors], axis=2)
        learner.learn(Sums.of(regressors, targets))
        if learner.policy.state_too_large(np.vecdot(targets, targets)).any():
            learner.abort(np.array([True]))
            self._issue(learner)

    def _plan(self, learner: Learner, screening: Screening, advice: Advice) -> None:
        (steps, samples), tuning = self._clock(learner), self.task.tuning
        self.monitor.history, trials = screening.assess(), self.regulator.supervisor.trials
        span = max(_SOONEST, round(tuning.replanning * samples))
        if not trials.ahead:
            span = min(span, 2 * tuning.review_steps)
        remaining = self._timetable.remaining(steps, samples)
        own_baseline = self.regulator.own_baseline
        learner.plan(
            replace(advice, binding=False),
            Situation.of([trials], span, remaining, own_baseline=own_baseline),
        )
        self._plan_end, self._fallbacks = steps + span, trials.fallbacks
        self._issue(learner)
        self._save(learner)

    def _issue(self, learner: Learner) -> None:
        proposal, correction = learner.proposal, None
        if proposal.learnt[0]:
            self._integrating |= integral_action(self.task, proposal.estimate[0])
            priced = self._integrating | self.regulator.own_baseline
            if priced.any() and not proposal.optimal[0] and self._law is not None:
                correction = self._law.correction
            if correction is None:
                correction = self._signals.correction(proposal, priced)
        # The benefit of the doubt needs a model that fits, and a load that has not moved.
        flawed = learner.data.suspect or (self._parts is not None and self._parts[1].loads > 0)
        doubtful = bool(flawed) or self.regulator.own_baseline or self._signals.moving
        dither = proposal.dither[0] if proposal.dither.any() else None
        self._law = Law(proposal, correction, dither, doubtful)

    def _save(self, learner: Learner) -> None:
        regulator, learner = self.regulator, copy(learner)
        if (law := regulator.in_force(None)) is not None:
            learner.proposal = law.proposal  # a frozen plant must resume on the gain that it plays
        try:
            if self._file is not None:
                self._file.save(
                    learner,
                    regulator.supervisor.trials,
                    own_baseline=regulator.own_baseline,
                    mode=regulator.ordered_mode,
                )
            self.monitor.unsaved(None)
        except RunError as error:
            self.monitor.unsaved(error)

    def _conclude(
        self, learner: Learner, screening: Screening, *, at_once: bool = False
    ) -> Sequence[ClientMessage]:
        """Issue new orders, and report if it is time."""
        (steps, samples), timetable = self._clock(learner), self._timetable
        due = not timetable.awaits_server and (
            at_once or steps >= timetable.next_report(steps, samples)
        )
        timetable.awaits_server |= due
        late = max(steps - min(self.orders.stage_end, self.orders.review_at), 0)
        self.monitor.update(learner, screening.changes, late, over=self.finished)
        review_at = steps + min(max(_SOONEST, samples // 4), self.task.tuning.review_steps)
        self.orders = Orders(
            self._law,
            learner.conversation.stage,
            timetable.explores_until,
            min(review_at, timetable.next_report(steps, samples)),
            timetable.awaits_server,
        )
        return (
            learner.conversation.reports([self._telemetry(learner)], self._updates)[0]
            if due
            else ()
        )

    def _telemetry(self, learner: Learner) -> Telemetry:
        proposal, fallbacks = learner.proposal, self.regulator.supervisor.trials.fallbacks
        gain = self.regulator.gain(self._law)
        return Telemetry(
            max(learner.conversation.stage, 0),
            fallbacks + int(proposal.aborted[0]),
            None if np.isnan(proposal.estimate).any() else proposal.estimate[0],
            None if self.task.disturbances else gain,
            honest=self._attacker is None,
            attack=None if self._attacker is None else self._attacker.label,
            condition=self.monitor.condition(),
            mode=self.regulator.mode,
        )

    def _updates(self, broadcast: Broadcast) -> list[Update]:
        assert self._parts is not None, "a link begins with Welcome"
        (update,) = (learner := self._parts[0]).updates(broadcast)
        if self._attacker is not None:
            update = self._attacker.lie(view_of(learner, 0, update, broadcast, lambda: self._rng))
        return [update]
