"""The supervisor of a real plant: input = baseline + a bounded correction, one step at a time.

It keeps the promises of hardware.md whatever is proposed to it. It runs in the control thread
and needs no other, so nothing that happens to the learner, the disk or the server can stop it.
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from fleetlqr.maths.arrays import TINY, Array
from fleetlqr_client.supervision.assessment import Offer
from fleetlqr_client.supervision.reference import Steps
from fleetlqr_client.supervision.trials import Trials
from fleetlqr_client.tuning import DEFAULT_TUNING, Tuning

Box: TypeAlias = tuple[Array, Array]


@dataclass(frozen=True)
class Bounds:
    """The user's hard limits, in the user's coordinates."""

    inputs: Box | None = None
    states: Box | None = None
    correction: Array | None = None


class Supervisor:
    """Call `observe` and then `decide`, once a step."""

    def __init__(self, Q: Array, R: Array, bounds: Bounds, tuning: Tuning = DEFAULT_TUNING) -> None:
        self._Q, self._R, self._bounds, self._tuning = Q, R, bounds, tuning
        self._weights = np.sqrt(R.diagonal())
        self._freezes = _FreezeDetector(len(Q), tuning)
        self._error_cost, self._motion, self._nearness = 0.0, 0.0, 0.0
        self._last: tuple[Array, list[float]] | None = None  # the error and the setpoint
        self._shift: Array | float = 0.0  # the setpoint's last move
        self.trials = Trials.first(tuning)
        self.jumped = False  # whether the last measurement did
        self.frozen = 0  # how many of its readings were
        self.froze = 0  # steps so far at which one had been frozen for a spell
        self.corrected = False  # whether the last input had a correction
        self.saturated = 0  # inputs so far that were at a limit

    @property
    def authority(self) -> Array:
        """No correction exceeds it, for any input."""
        authority: Array = (
            max(self.trials.authority.size, self.trials.authority.reach) / self._weights
        )
        most = self._bounds.correction
        return authority if most is None else np.minimum(authority, most)

    def observe(self, measured: Array, setpoint: Array, *, new_episode: bool = False) -> None:
        error, target = measured - setpoint, setpoint.tolist()
        last_error, last_target = self._last or (error, target)
        move = error - last_error
        self._error_cost, self._motion = self._cost(error), self._cost(move)
        shift: Array | float = 0.0
        if target != last_target:
            shift = setpoint - last_target
            # A setpoint that keeps moving is the loop's ordinary work. Only a step is news.
            new_episode |= self._cost(shift - self._shift) > self.trials.jump_floor
            move = move + shift
        self.jumped = self.trials.observe(self._error_cost, announced=new_episode)
        self.frozen = self._freezes.frozen(measured.tolist())
        self.froze += self.frozen > 0 and self._freezes.overdue >= self._tuning.spell
        if self._bounds.states is not None:
            self._nearness = self._nearness_to_limit(error, move, setpoint, self._bounds.states)
        self._last, self._shift = (error, target), shift

    def _cost(self, error: Array) -> float:
        return abs(float(error @ self._Q @ error))

    def limited(self, input: Array) -> Array:
        return input.copy() if self._bounds.inputs is None else _clipped(input, self._bounds.inputs)

    def decide(
        self, baseline: Array, feedback: Array | None, test_signal: Array | None, *, doubtful: bool
    ) -> Array:
        """The input, from a `limited` baseline. A proposal that is not finite counts as none."""
        trials, box, command, size = self.trials, self._bounds.inputs, baseline, 0.0
        if box is not None and test_signal is not None:
            # A baseline at its limit needs the whole actuator, and a test signal only weakens it.
            test_signal = np.where((box[0] < baseline) & (baseline < box[1]), test_signal, 0.0)
        parts = [part for part in (feedback, test_signal) if part is not None]
        sound = all(math.hypot(*part.tolist()) < 1 / TINY for part in parts)
        offer = Offer(sound and feedback is not None, sound and test_signal is not None, doubtful)
        blind = self.frozen == len(self._Q) and (trials.correcting or trials.ahead)
        self.corrected = offer.any and (blind or (trials.correcting and not self.frozen))
        if self.corrected and blind:
            # With no news at all, the baseline would go on pushing. The mean input is safer.
            command = baseline + self._bounded(trials.mean_input - baseline)[0]
        elif self.corrected:
            correction = trials.authority.share * parts[0] if offer.feedback else parts[0]
            correction, size = self._bounded(sum(parts[1:], correction))
            command = baseline + correction
        if box is not None and True in ((command <= box[0]) | (command >= box[1])).tolist():
            command = self.limited(command)
            self.saturated += 1
            # What the limits cut off has not been tried, and earns no authority.
            size = min(size, float(np.abs((command - baseline) * self._weights).max()))
        if not trials.age + trials.part.number:
            trials.mean_input = command.copy()
        moved = command - trials.mean_input
        effort = float(moved @ self._R @ moved)
        cost = self._error_cost + effort
        # Page's CUSUM: S ← max(0, S + cost − tolerated)
        charged = max(cost, self._motion * trials.motion_price)
        excess = max(0.0, trials.excess + charged - trials.tolerated)
        step = Steps(1, cost, effort, self._motion, command, size, self._nearness)
        trials.record(step, excess, offer)
        return command

    def stand_by(self, baseline: Array) -> Array:
        """In place of `decide`, for a step that is to count for nothing."""
        self.corrected = False
        return baseline

    def _bounded(self, correction: Array) -> tuple[Array, float]:
        if (most := self._bounds.correction) is not None:
            correction = _clipped(correction, (-most, most))
        # Scaling keeps the direction. Clipping each input would play a gain that nobody designed.
        wanted = max(map(abs, (correction * self._weights).tolist()))
        size = min(wanted, self.trials.limit) * min(max(2 - 2 * self._nearness, 0.0), 1.0)
        return correction if size == wanted else correction * (size / wanted), size

    def _nearness_to_limit(self, error: Array, move: Array, setpoint: Array, box: Box) -> float:
        """Of the state, or of where it is heading. Corrections fade out between 1/2 and 1."""
        errors = np.array([error, error + move])
        reach = np.maximum(errors / (box[1] - setpoint + TINY), errors / (box[0] - setpoint - TINY))
        return float(reach.max()) / (2 * self._tuning.near_limit)


class _FreezeDetector:
    """A reading is frozen once it has repeated itself for longer than it usually does."""

    def __init__(self, channels: int, tuning: Tuning) -> None:
        self._longest, self._last = tuning.memory, [math.nan] * channels
        self._runs, self._usual = [0] * channels, [0] * channels
        self._unknown = [tuning.opening] * channels  # moves until its habits are known

    @property
    def overdue(self) -> int:
        """The most steps by which a reading has outlasted its habit."""
        return max(run - usual for run, usual in zip(self._runs, self._usual, strict=True))

    def frozen(self, readings: list[float]) -> int:
        found = 0
        for channel, (reading, last) in enumerate(zip(readings, self._last, strict=True)):
            run, usual, known = (
                self._runs[channel],
                self._usual[channel],
                self._unknown[channel] <= 0,
            )
            if reading == last:
                self._runs[channel] += 1
                found += known and usual <= run < usual + self._longest
            elif run or not known:
                # Later a coarse sensor earns patience by steps, so that one fault earns little.
                self._usual[channel] = max(usual, min(2 * run, 4 * usual + 1) if known else 2 * run)
                self._runs[channel] = 0
                self._unknown[channel] -= 1
        self._last = readings
        return found


def _clipped(values: Array, box: Box) -> Array:
    result: Array = np.minimum(np.maximum(values, box[0]), box[1])
    return result
