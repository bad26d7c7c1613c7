"""The control thread's side of a real plant: one input a step, and rows for the pilot."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from fleetlqr.maths.arrays import Array
from fleetlqr_client.learning.control import Task
from fleetlqr_client.learning.intake.rows import UNACCOUNTED, Rows
from fleetlqr_client.learning.safety.ledger import BASELINE, EXPLORED
from fleetlqr_client.live.stepping.frame import Frame, vector
from fleetlqr_client.live.stepping.guard import Guard
from fleetlqr_client.live.stepping.law import Law
from fleetlqr_client.live.stepping.leaps import Leaps

# Rows wait here for the pilot. If it falls this far behind, the oldest are lost.
_BACKLOG = 4096
_DRAWS = 512
# K0's steps count towards its cost once the level is this low, or after this many in any case.
_SETTLED, _LONGEST_WAKE = 0.1, 100
# Dither fades out as the state goes from the first share of the way to a limit to the second.
# Past that, whichever of the gain and K0 is predicted to go less far is played.
_NEAR, _TOO_NEAR = 0.4, 0.7


class Regulator:
    def __init__(self, task: Task, frame: Frame, rng: np.random.Generator) -> None:
        self._frame = frame
        self._dimensions = dimensions = task.dimensions
        self._copied = dimensions.copied
        self._draws = _draws(rng, dimensions.inputs)
        self._origin, self._no_dither = np.zeros(dimensions.states), np.zeros(dimensions.inputs)
        self._rows: deque[tuple[Array, Array, Array, Array, int]] = deque(maxlen=_BACKLOG)
        self._law: Law | None = None
        self._setpoint = self._origin
        self._rest = np.zeros(dimensions.size), self._no_dither
        self._last: tuple[Array, Array, int] | None = None  # z, the dither, the account
        self._made_up = 0  # coming rows whose past is a guess
        self._leaps = Leaps(task.R)
        self._unsettled = False  # whether the last sample is not to be trusted as history
        self._wake = 0
        self.guard = Guard()
        self.steps = 0
        self.saturated = 0

    def reset(self) -> None:
        self._last = None

    def read(
        self, state: ArrayLike, applied: ArrayLike | None, setpoint: ArrayLike | None
    ) -> tuple[Array, Array]:
        """The checked state and setpoint, about the operating point. A bad one ends the episode."""
        frame, last, self._last = self._frame, self._last, None
        x = vector("state", state, len(frame.state)) - frame.state
        if applied is not None:
            given = vector("applied", applied, len(frame.input)) - frame.input
            if last is not None:
                last[0][-len(given) :] = given
        target = self._origin if setpoint is None else frame.setpoint(setpoint)
        self._last = last
        return x, target

    def step(self, x: Array, setpoint: Array, law: Law, *, exploring: bool) -> Array:
        """The input, in the user's coordinates."""
        guard, frame = self.guard, self._frame
        if (last := self._last) is not None:
            if self._made_up:
                self._made_up -= 1
            else:
                self._rows.append((last[0], x, last[1], self._setpoint, last[2]))
        s, level, feedback, K0_feedback = self._guarded(x, setpoint, law)
        fade = min(1.0, 2 * (1 - level)) if law.lenient else 1.0
        if (box := frame.state_limits) is not None:
            seen = self._rest[0][: len(x)] - setpoint, box[0] - setpoint, box[1] - setpoint
            reach, K0_reach = law.reach(s - self._rest[0], *seen)
            fade = min(fade, (_TOO_NEAR - reach) / (_TOO_NEAR - _NEAR))
            if reach > max(_TOO_NEAR, K0_reach):
                # A far setpoint is where the model is least sure. And K0's pace is no failure.
                feedback = K0_feedback = K0_feedback - law.feedforward(setpoint)
                if law.lenient and not guard.tripped:
                    guard.allow(level)
        wanted = self._rest[1] + (K0_feedback if guard.tripped else feedback)
        u, command = frame.limited(wanted)
        if u is not wanted:
            self.saturated += (wanted + frame.input).tolist() != command.tolist()
        dither = self._no_dither
        if exploring and law.dither is not None and fade > 0 and not guard.tripped:
            plain, (u, command) = u, frame.limited(wanted + self._dither(law.dither, fade))
            dither = u - plain
        account = self._account(law.account if exploring or law.learnt else BASELINE, level)
        self._last = np.concatenate((s, u)), dither, account
        self.steps += 1
        return command

    def take(self) -> Rows | None:
        """The rows since the last call. It is safe to call from another thread."""
        rows = [self._rows.popleft() for _ in range(len(self._rows))]
        return Rows(*map(np.array, zip(*rows, strict=True))) if rows else None

    def _guarded(self, x: Array, setpoint: Array, law: Law) -> tuple[Array, float, Array, Array]:
        """s, the guard's level, and the feedback of the gain and of K0, with the guard informed."""
        guard, last, known = self.guard, self._last, self._law
        self._follow(law, setpoint)
        if (
            law is not known
            and last is not None
            and law.lenient
            and not (guard.tripped and law.learnt)
        ):
            before = law.respond(last[0][: self._dimensions.size] - self._rest[0])[0]
            guard.carry_over(before, from_K0=not (known and known.learnt and law.learnt))
        s = self._lagged(x, afresh=self._unsettled)
        level, feedback, K0_feedback = law.respond(s - self._rest[0])
        self._unsettled = False
        if last is None:
            self._leaps.forget()
            if law.lenient or not guard.tripped:
                guard.allow(level)
        elif not law.lenient:
            # The paper's fallback never ends: the pilot's next law is K0 for good.
            guard.tripped &= law is known
        elif not self._leaps.pending and guard.leaps(level):
            s = self._lagged(x, afresh=True)
            again, feedback, K0_feedback = law.respond(s - self._rest[0])
            guard.allow_leap(max(level, again))
            feedback = self._leaps.respond(last[0][: len(x)], x, feedback, K0_feedback)
            self._unsettled = True
        if self._leaps.pending and not self._unsettled:
            self._unsettled = self._leaps.was_false(x, law.control.guard[0, : len(x), : len(x)])
            feedback = K0_feedback if self._unsettled else feedback
        guard.watch(level, law)
        return s, level, feedback, K0_feedback

    def _account(self, account: int, level: float) -> int:
        """What exploring or a gain has stirred up is not K0's cost, until it has died down.

        Nor is it exploring's cost beyond the level at which the dither stops, where a push puts it.
        """
        if account != BASELINE:
            self._wake = _LONGEST_WAKE
        elif self._wake and level > _SETTLED:
            account, self._wake = EXPLORED, self._wake - 1
        else:
            self._wake = 0
        return UNACCOUNTED if account == EXPLORED and level > 1 else account

    def _follow(self, law: Law, setpoint: Array) -> None:
        moved = setpoint is not self._setpoint and setpoint.tolist() != self._setpoint.tolist()
        if moved or law is not self._law:
            self._rest = law.rest(setpoint)
            if moved:
                self.guard.allow_more(law.respond(self._rest[0] - law.rest(self._setpoint)[0])[0])
            self._law, self._setpoint = law, setpoint

    def _lagged(self, x: Array, *, afresh: bool) -> Array:
        """After a jump the past says nothing of the present, so the plant is taken to be still."""
        lags, last = self._dimensions.lags, self._last
        if not lags:
            return x
        if last is None:
            self._made_up = lags
            return np.concatenate((x,) * (lags + 1) + (self._rest[1],) * lags)
        s = np.concatenate((x, last[0][self._copied]))
        if afresh:
            self._made_up = lags
            s[: len(x) * (lags + 1)] = np.concatenate((x,) * (lags + 1))
        return s

    def _dither(self, scale: Array, fade: float) -> Array:
        dither: Array = fade * (scale @ next(self._draws))
        if (most := self._frame.max_dither) is not None:
            dither = np.minimum(np.maximum(dither, -most), most)
        return dither


def _draws(rng: np.random.Generator, inputs: int) -> Iterator[Array]:
    while True:
        yield from rng.standard_normal((_DRAWS, inputs))
