"""The control thread's side of a real plant: one input a step, and rows for the learner.

It avoids calls that release the interpreter lock, such as `dot`, `take`, a random draw, or anything
with over 500 results: the network thread could then hold a step up for milliseconds.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fleetlqr.maths.arrays import Array
from fleetlqr.protocol.conditions import Activity, Mode
from fleetlqr_client.learning.design.tracking import SAMPLES
from fleetlqr_client.learning.policy import Proposal, Task
from fleetlqr_client.live.frame import Frame, Sample
from fleetlqr_client.supervision.assessment import Phase
from fleetlqr_client.supervision.supervisor import Supervisor
from fleetlqr_client.supervision.trials import Trials

# Rows wait here for the learner. If it falls this far behind, the oldest are lost.
_BACKLOG = 4096
_DRAWS = 512
_ONE = np.ones(1)


@dataclass(frozen=True, eq=False)
class Law:
    """A proposal in the form that a step evaluates. It is replaced whole, never changed."""

    proposal: Proposal
    correction: Array | None = None  # takes [s; h; m; 1] to the correction; see `Signals`
    dither: Array | None = None
    doubtful: bool = True  # whether it rests on more than a plant's model that fits


class Regulator:
    def __init__(self, task: Task, frame: Frame, rng: np.random.Generator) -> None:
        self._frame, self._dimensions = frame, task.dimensions
        self._memory = task.tuning.load_memory
        self._K0 = task.lagged_K0[0]
        self._copied = task.dimensions.copied
        self._draws = _draws(rng, len(task.R))
        self._rows: deque[tuple[Array, Array]] = deque(maxlen=_BACKLOG)
        self._last: Array | None = None  # z
        self._history = self._setpoint = np.zeros(0)
        self._mean, self._averaged = np.zeros(sum(task.dimensions.model)), 0  # of the latest rows
        self._made_up = 0  # coming rows whose past is a guess
        self._leapt = False
        self._ranges = _Ranges(task.tuning.jump**0.5)
        self.supervisor = Supervisor(task.Q, task.R, frame.bounds, task.tuning)
        self.law: Law | None = None  # of the last step
        self.own_baseline = frame.K0 is None  # whether the last step brought one
        self.own_mode = self.ordered_mode = Mode.LEARN  # the program's, and the operator's
        self.steps = 0

    @property
    def mode(self) -> Mode:
        """In force."""
        return self.own_mode.within(self.ordered_mode)

    def reset(self) -> None:
        self._last = None

    def step(self, sample: Sample, law: Law | None, *, exploring: bool) -> Array:
        """The input, in the user's coordinates."""
        frame, supervisor = self._frame, self.supervisor
        if sample.own_baseline != self.own_baseline:
            supervisor.trials = Trials.first(supervisor.trials.tuning)  # nothing is known of it
        supervisor.observe(sample.state, sample.setpoint, new_episode=self._last is None)
        baseline = supervisor.limited(sample.baseline)
        told = sample.disturbance.tolist() + baseline.tolist() * sample.own_baseline
        if self._ranges.wild(told):
            self._last, self.own_baseline, self.steps = None, sample.own_baseline, self.steps + 1
            return supervisor.stand_by(baseline)
        x, b = sample.state - frame.state, baseline - frame.input
        signals = np.concatenate((x, sample.setpoint - frame.state, sample.disturbance, b))
        s = self._lagged(x, signals, sample)
        mode, law, feedback, dither = self.mode, self.in_force(law), None, None
        if law is not None and law.correction is not None and mode is not Mode.BASELINE:
            feedback = law.correction @ np.concatenate((s, self._history, self._mean, _ONE))
        if law is not None and law.dither is not None and exploring and mode is Mode.LEARN:
            dither = frame.limited_dither(law.dither @ next(self._draws))
        if self._standing_by(mode):
            command = supervisor.stand_by(baseline)
        else:
            doubtful = law is None or law.doubtful
            command = supervisor.decide(baseline, feedback, dither, doubtful=doubtful)
        self._last = np.concatenate((s, command - frame.input, sample.disturbance))
        self.law, self.own_baseline = law, sample.own_baseline
        self.steps += 1
        return command

    def _standing_by(self, mode: Mode) -> bool:
        """A stop leaves a correction's trials as they are, so that its proof outlasts the stop."""
        return mode is Mode.BASELINE and self.supervisor.trials.offer.feedback

    def read(self, *arguments: ArrayLike | None) -> Sample:
        """The arguments of `Frame.sample`, checked. A bad one ends the episode."""
        last, self._last = self._last, None
        sample = self._frame.sample(*arguments)
        self._last = last
        return sample

    def in_force(self, latest: Law | None) -> Law | None:
        return self.law if self.mode is Mode.FREEZE and self.law is not None else latest

    def gain(self, latest: Law | None) -> Array | None:
        """K0 plus the share of the learnt gain that plays, but for the baseline's brief spells."""
        law, trials = self.in_force(latest), self.supervisor.trials
        if self.own_baseline:
            return None
        if law is None or self.mode is Mode.BASELINE or trials.phase is Phase.FALLBACK:
            return np.array(self._K0)
        return np.asarray(law.proposal.played(self._K0, np.array([trials.authority.share]))[0])

    def take(self) -> tuple[Array, Array] | None:
        """The rows [z; x'] since the last call, and their histories. Any thread may call it."""
        rows = [self._rows.popleft() for _ in range(len(self._rows))]
        if not rows:
            return None
        transitions, histories = map(np.array, zip(*rows, strict=True))
        return transitions, histories

    @property
    def activity(self) -> Activity:
        """It names the baseline only if the last input was that, and no correction is due."""
        supervisor, trials, law = self.supervisor, self.supervisor.trials, self.law
        if law is None:
            return Activity.WAITING
        if self._standing_by(self.mode) and not supervisor.corrected:
            return Activity.HOLDING
        if supervisor.corrected or (trials.offer.any and trials.correcting):
            if law.correction is None:
                return Activity.EXPLORING
            return Activity.IMPROVED if trials.comparison.improved else Activity.TRIAL
        if trials.phase is Phase.FALLBACK or law.proposal.aborted[0]:
            return Activity.FALLBACK
        return (
            Activity.MEASURING
            if trials.offer.any or not trials.authority.size
            else Activity.HOLDING
        )

    def _lagged(self, x: Array, signals: Array, sample: Sample) -> Array:
        """s. The row that ends here is queued, and the history moves on."""
        (states, inputs, lags), last = self._dimensions, self._last
        if last is not None and sample.applied is not None:
            last[-inputs:][: len(sample.applied)] = sample.applied - self._frame.input
        # A state that jumps by itself may be a false reading. Neither it nor the next has a past.
        leaps = self.supervisor.jumped and sample.setpoint.tolist() == self._setpoint.tolist()
        broken = last is None or leaps or self._leapt
        self._setpoint, self._leapt = sample.setpoint.copy(), leaps
        if last is None or broken:
            self._made_up, self._history = lags, np.concatenate((signals,) * SAMPLES)
            if last is None:
                held = np.concatenate((signals[-len(sample.baseline) :], sample.disturbance))
                return np.concatenate((x,) * (lags + 1) + (held,) * lags)
            return np.concatenate((x,) * (lags + 1) + (last[self._copied[states * lags :]],))
        self._history = np.concatenate((signals, self._history[: -len(signals)]))
        if self._made_up:
            self._made_up -= 1
        elif not self.supervisor.frozen:
            row, self._averaged = np.concatenate((last, x)), min(self._averaged + 1, self._memory)
            self._rows.append((row, self._history))
            self._mean += (row - self._mean) / self._averaged
        return np.concatenate((x, last[self._copied]))


class _Ranges:
    """The supervisor sees a false state in the cost, but not a false disturbance or baseline. So a
    value far outside all earlier ones is believed only if the next is, too."""

    def __init__(self, margin: float) -> None:
        self._margin, self._doubted = margin, False
        self._ranges: dict[int, tuple[float, float]] = {}

    def wild(self, values: list[float]) -> bool:
        doubted, self._doubted = self._doubted, False
        for channel, value in enumerate(values):
            low, high = self._ranges.setdefault(channel, (value, value))
            beyond = max(low - value, value - high)
            if not doubted and beyond > self._margin * (high - low) > 0:
                self._doubted = True
            elif beyond > 0:
                self._ranges[channel] = min(low, value), max(high, value)
        return self._doubted


def _draws(rng: np.random.Generator, inputs: int) -> Iterator[Array]:
    while True:
        yield from rng.standard_normal((_DRAWS, inputs))
