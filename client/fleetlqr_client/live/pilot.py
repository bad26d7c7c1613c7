"""The learner's side of a real plant: it answers the server, and issues orders to the loop.

A real plant cannot stand still. So each stage is a number of steps counted from when its plan
arrives; after them the plant keeps its gain, without exploring, until the next plan.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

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
from fleetlqr_client.learning.control import Advice, Control, Task
from fleetlqr_client.learning.learner import Learner
from fleetlqr_client.live.buffer import Recorder


@dataclass(frozen=True, eq=False)
class Orders:
    """Replaced whole, so that a step never mixes two gains. Times are counts of steps."""

    control: Control
    explore_until: float
    report_at: float  # when the loop is to call `Pilot.report`


class Pilot:
    def __init__(
        self, task: Task, rng: np.random.Generator, tactic: Tactic | None, file: StateFile | None
    ) -> None:
        self._task, self._rng, self._tactic, self._file = task, rng, tactic, file
        self.recorder = Recorder(task.dimensions)
        self.orders = Orders(Control.initial(task), 0, 0)
        self.tripped: Control | None = None  # set by the loop: the control whose guard tripped
        self.finished = False
        self._learner: Learner | None = None
        self._advice: Advice | None = None
        self._own_stage = -1  # behind the server's while a late client catches up
        self._ready_at = math.inf
        self._announced = False

    def handle(self, message: ServerMessage) -> Sequence[ClientMessage]:
        if isinstance(message, Welcome):
            if self._learner is None:
                self._begin(Learner(self._task, message))
            return ()
        learner = self._up_to_date()
        if isinstance(message, Broadcast):
            (update,) = learner.updates(message)
            if self._tactic is not None:
                update = self._tactic.lie(view_of(learner, 0, update, message, lambda: self._rng))
            return [update]
        known, advice = learner.stage, learner.advice([message])
        self._announced = False
        if advice.stage > known:
            self._advice, stages = advice, len(learner.welcome.stage_ends)
            final = advice.stage == stages
            stage = stages if final else min(self._own_stage + 1, advice.stage)
            self._revise(learner, advice, stage, fresh=True)
            self.finished = final
        return self.report()

    def report(self) -> Sequence[ClientMessage]:
        """Act on the steps played so far."""
        if (advice := self._advice) is None:
            return ()
        learner, steps = self._up_to_date(), self.recorder.steps
        if steps < self._ready_at:
            if self._own_stage < advice.stage and steps >= self.orders.explore_until:
                self._revise(learner, advice, self._own_stage + 1, fresh=False)
            return ()
        if self._announced:
            return ()
        self._announced = True
        control = learner.control
        model = None if np.isnan(control.estimate).any() else control.estimate[0]
        telemetry = Telemetry(
            advice.stage, int(control.fallbacks[0]), model, control.gain[0], honest=not self._tactic
        )
        return [telemetry, Ready(advice.stage)]

    def _begin(self, learner: Learner) -> None:
        if self._file is not None and (stored := self._file.restore(learner)) is not None:
            if stored.get("task") != self._task_as_lists():
                raise self._file.refused("was saved with another Q, R or K0")
            self._own_stage = stored["stage"] - 1
            self.orders = Orders(learner.control, 0, 0)
        self._learner = learner

    def _up_to_date(self) -> Learner:
        learner = self._learner
        assert learner is not None, "a link begins with Welcome"
        learner.record(self.recorder.take())
        if self.tripped is learner.control:
            learner.trip(np.array([True]))
        return learner

    def _revise(self, learner: Learner, advice: Advice, stage: int, *, fresh: bool) -> None:
        learner.adopt(replace(advice, stage=stage))
        self._own_stage = stage
        if self._file is not None:
            self._file.save(learner, stage, task=self._task_as_lists())
        # The loop has gone on during the solve, so count from now.
        steps = self.recorder.steps
        if fresh:
            self._ready_at = steps + stage_length(learner.welcome.stage_ends, advice.stage)
        until = steps + stage_length(learner.welcome.stage_ends, stage)
        report_at = min(until, self._ready_at) if stage < advice.stage else self._ready_at
        self.orders = Orders(learner.control, until, report_at)

    def _task_as_lists(self) -> list[object]:
        return [part.tolist() for part in (self._task.Q, self._task.R, self._task.K0)]
