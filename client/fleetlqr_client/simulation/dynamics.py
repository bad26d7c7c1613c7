"""Simulated linear plants, played under a learner's control. Axis 0 counts plants."""

import math
from collections.abc import Sequence

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr.maths.regression import Sums
from fleetlqr_client.learning.control import Control
from fleetlqr_client.learning.learner import Learner
from fleetlqr_client.simulation.scan import scan

# Numbers drawn at a time. It bounds memory whatever the horizon, and keeps the work in cache.
_CHUNK = 2**18
_WIDE = 24


class Plants:
    """x' = A x + B u + noise · w, from x = 0.

    Each step takes one standard normal per input and then one per state from the plant's own
    stream, explored or not, so that every method meets the same noise.
    """

    def __init__(self, models: Array, noise: Array, rngs: Sequence[np.random.Generator]) -> None:
        self._models = models
        self._noise = np.diag(noise)
        self.rngs = rngs
        self.state: Array = np.zeros(models.shape[:2])

    def play(self, learner: Learner, steps: int) -> None:
        """Advance every plant, and give the learner the transitions and any tripped guard."""
        plants, states, regressors = self._models.shape
        length = max(1, min(steps, _CHUNK // regressors))
        width = max(1, _CHUNK // (length * regressors))
        learner.excuse(self.state)
        totals = Sums.empty(plants, learner.task.dimensions)
        dithered = np.zeros_like(learner.control.dither)
        # Fresh memory costs more in page faults than the arithmetic done in it.
        work = np.empty((3, min(width, plants) * length * (states + regressors + 1)))
        for first in range(0, plants, width):
            group = np.arange(first, min(first + width, plants))
            for done in range(0, steps, length):
                draws = _view(work[0], (len(group), min(length, steps - done), regressors))
                for plant, row in zip(group.tolist(), draws, strict=True):
                    self.rngs[plant].standard_normal(out=row)
                self._advance(learner, group, draws, totals, dithered, work[1:])
        learner.sums += totals
        learner.ledger.enter(totals, dithered, learner.control.account)

    def _advance(
        self,
        learner: Learner,
        group: Array,
        draws: Array,
        totals: Sums,
        dithered: Array,
        work: Array,
    ) -> None:
        control, steps, states = learner.control, draws.shape[1], self.state.shape[1]
        rows, resting = self._linear_maps(control, group)
        successors = rows[:, -states - 1 : -1]
        drive = _view(work[0], (len(group), steps, states))
        with np.errstate(all="ignore"):
            drive[:, 0] = self.state[group] - resting
            np.matmul(draws[:, :-1], successors[..., states:-1].mT.copy(), out=drive[:, 1:])
            if (drift := successors[..., -1] - resting).any():
                drive[:, 1:] += drift[:, None]
            # y = [x − x̄; the step's draws; 1], with steps last: NumPy is slow along short rows.
            history = _view(work[1], (len(group), rows.shape[2], steps))
            path = history[:, :states]
            path[...] = scan(successors[..., :states], drive).mT
            history[:, states:-1], history[:, -1] = draws.mT, 1
            weighted = np.matmul(control.guard[group], path, out=drive.reshape(path.shape))
            levels = np.einsum("pxs,pxs->ps", weighted, path)
            calm = levels.max(axis=1) < 1
        if calm.any():
            keep = slice(None) if calm.all() else calm
            history, rows, played = history[keep], rows[keep], group[keep]
            moments = _second_moments(history)
            totals.moments[played] += rows @ moments @ rows.mT
            dither, shaken = control.dither[played], slice(states, states + control.gain.shape[1])
            dithered[played] += dither @ moments[:, shaken, shaken] @ dither.mT
            self.state[played] = (successors[keep] @ history[:, :, -1:])[:, :, 0]
        for place, level in zip(np.flatnonzero(~calm), levels[~calm], strict=True):
            step = self._step_of_trip(learner, group[place], level)
            for part in (draws[[place], :step], draws[[place], step:]):
                if part.size:
                    self._advance(learner, group[[place]], part, totals, dithered, work)

    def _step_of_trip(self, learner: Learner, plant: int, level: Array) -> int:
        """Where to cut a plant's steps in two. If the guard is past at once, it trips here."""
        if len(level) > 1 and not np.isfinite(level).all():
            # An overflow late in the scan also spoils the steps before it, so look at less.
            return len(level) // 2
        step = int(np.argmin(level < 1))
        if step == 0:
            if learner.control.fallen[plant]:
                raise OverflowError("the state of a simulated plant overflowed under K0")
            learner.trip(np.arange(len(self.state)) == plant)
        return step

    def _linear_maps(self, control: Control, group: Array) -> tuple[Array, Array]:
        """The matrices that give [z; x'; 1] from [x − x̄; the step's draws; 1], and x̄."""
        _, states, regressors = self._models.shape
        rows = np.zeros((len(group), regressors + states + 1, states + regressors + 1))
        rows[:, :states, :states] = np.eye(states)
        rows[:, states:regressors, :states] = control.gain[group]
        rows[:, states:regressors, states:regressors] = control.dither[group]
        rows[:, :regressors, -1] = control.aim[group, :, -1]
        rows[:, regressors:-1] = self._models[group] @ rows[:, :regressors]
        rows[:, regressors:-1, regressors:-1] = self._noise
        rows[:, -1, -1] = 1
        return rows, rows[:, :states, -1]


def _view(buffer: Array, shape: tuple[int, ...]) -> Array:
    return buffer[: math.prod(shape)].reshape(shape)


def _second_moments(history: Array) -> Array:
    """The sum over steps of y yᵀ."""
    plants, size, steps = history.shape
    if size >= _WIDE:
        return np.asarray(history @ history.mT)
    # NumPy gives a aᵀ to a BLAS routine that is slower on few rows, so the row of ones waits.
    moments = np.full((plants, size, size), float(steps))
    moments[:, :-1] = history[:, :-1] @ history.mT
    moments[:, -1, :-1] = moments[:, :-1, -1]
    return moments
