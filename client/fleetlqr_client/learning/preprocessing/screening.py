"""From a real plant's rows to its data: equation (4) of equations.md.

Outliers are left out. If the plant has changed, it is the old rows that go.
"""

from dataclasses import replace

import numpy as np

from fleetlqr.maths.arrays import MEDIAN_OF_NORMAL, Array, median
from fleetlqr.maths.misfit import misfit
from fleetlqr.maths.regression import Sums
from fleetlqr_client.learning.learner import Learner
from fleetlqr_client.learning.preprocessing.change_detection import Change, ChangeDetector

# Recent rows that are kept, for the checks that sums cannot serve.
_WINDOW = 512
# Rows are judged among at least this many, so that their median tells what is ordinary.
_COMPANY = 6


class Screening:
    """A row is [z; x']."""

    def __init__(self, learner: Learner) -> None:
        self._learner, self._tuning = learner, learner.task.tuning
        self._dimensions = dimensions = learner.task.dimensions
        self._unjudged = self._window = np.zeros((0, sum(dimensions.model)))
        self._detector = ChangeDetector(learner.task)
        self._moves = np.zeros((0, dimensions.states))
        self._tainted = 0  # coming rows that still hold an outlier among their regressors
        self._novelty = 0.0  # Σ zᵀ (Z Zᵀ)⁻¹ z of the rows since the last assessment
        self._fresh = 0  # rows since then
        self.changes = self.loads = 0  # of the dynamics, and of the load alone

    @property
    def novel(self) -> bool:
        """Whether the rows since the last assessment tell much that was not known."""
        return self._novelty > self._tuning.replanning * self._dimensions.regressors

    @property
    def restarted(self) -> bool:
        """Whether the plant, or its load, has changed since the last assessment."""
        return self._novelty == np.inf

    def take(self, rows: Array) -> None:
        self._unjudged = rows = np.concatenate([self._unjudged, rows])
        if len(rows) < _COMPANY:
            return
        self._unjudged, learner, size = rows[:0], self._learner, self._dimensions.regressors
        fit, regressors, targets = learner.fit, rows[:, :size], rows[:, size:]
        moves = errors = np.abs(targets - regressors[:, : targets.shape[1]])
        modelled = fit.freedom[0] >= 2 * self._tuning.noise_samples
        if modelled:
            errors = np.abs(targets - regressors @ fit.model[0].T - fit.offset(fit.model)[0])
        kept = self._untainted(self._outliers(moves, errors, modelled * np.sqrt(fit.noise[0])))
        if not kept.any():
            return
        regressors, targets = regressors[kept], targets[kept]
        learner.learn(Sums.of(regressors[None], targets[None]))
        self._window = np.concatenate([self._window, rows[kept]])[-_WINDOW:]
        self._fresh += len(targets)
        self._detector.add(regressors, targets)
        if modelled:
            moved = regressors - fit.centre[0, :size]
            self._novelty += abs(np.vdot(moved @ fit.covariance[0], moved)) / fit.inflation
            if (change := self._detector.change(learner.fit, learner.clusters)) is not None:
                self._start_from(change)

    def assess(self) -> float:
        """Give the learner its φ, and tell the share of the noise that more lags would explain."""
        window, size, learner = self._window, self._dimensions.regressors, self._learner
        self._novelty = 0.0
        if not len(window):
            return 0.0
        # A plant is looked at again and again, and chance alone would fail some of the looks.
        looks = max(1, len(window) // _COMPANY)
        inflation, history = misfit(window[:, :size], window[:, size:], self._dimensions, looks)
        # A cautious correction hides the signs of a misfit at once, so φ is forgotten slowly.
        memory = min(learner.data.sums.samples[0] / 2, 2 * _WINDOW)
        inflation = max(inflation, learner.data.inflation * np.exp(-self._fresh / memory))
        self._fresh = 0
        learner.data = replace(learner.data, inflation=inflation)
        return history

    def _start_from(self, change: Change) -> None:
        data, since, size = self._learner.data, change.since, self._dimensions.regressors
        if change.load is not None:
            older = Sums(data.sums.moments - change.around.moments, size)
            data = replace(data, sums=older.moved(np.pad(change.load, (size, 0))[None]) + since)
            self.loads += 1
        else:
            # The old rows fill in what the new ones leave open, unless those contradict them
            # plainly. They weigh as a whole number of rows, as the server's check assumes.
            weight = int(min(self._tuning.kept_rows, 1 / max(change.conflict, 1e-9)))
            older = Sums(data.sums.moments * weight / data.sums.samples, size)
            # What looked like a misfit was the change.
            data = replace(data, sums=older + since, inflation=1.0)
            self.changes += 1
        self._learner.data, self._novelty = data, np.inf
        self._window = self._window[-round(since.samples[0]) :]

    def _outliers(self, moves: Array, errors: Array, usual: Array) -> Array:
        # A coarse sensor stands still most of the time, so only its moves are remembered.
        recent = np.concatenate([self._moves[-_WINDOW // 4 :], moves])
        order = np.argsort(recent > 0, axis=0, kind="stable")
        self._moves = recent = np.take_along_axis(recent, order, axis=0)
        # A false sample makes two large moves, or three where a speed is taken from it.
        ranks = np.maximum(4, np.count_nonzero(recent, axis=0) // 10)
        large = np.sort(recent, axis=0)[-ranks, np.arange(len(ranks))]
        # A model that has not seen such rows may do worse than to guess that nothing moves.
        errors = np.where(median(errors) <= median(moves), errors, moves)
        scale = np.maximum(usual, median(errors) / MEDIAN_OF_NORMAL)
        bound = np.maximum(self._tuning.outlier * scale, self._tuning.outlier_moves * large)
        return np.asarray((errors > bound).any(axis=1))

    def _untainted(self, outliers: Array) -> Array:
        """An outlier is one row's target, and then stands among the next rows' regressors."""
        tainted = np.convolve(outliers, np.ones(self._dimensions.lags + 2)) > 0
        tainted[: self._tainted] = True
        self._tainted = int(tainted[len(outliers) :].sum())
        return ~tainted[: len(outliers)]
