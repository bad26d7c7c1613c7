"""Which of a real plant's rows to learn from: equation (4) of docs/equations.md.

A lone wild sample is left out. So is a passing spell that the model cannot explain. If such a
spell lasts, the plant has changed, and it is the old rows that go.
"""

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, chi_square_quantile, median
from fleetlqr.maths.misfit import LINEARITY, Misfit, misfit
from fleetlqr.maths.regression import Sums
from fleetlqr_client.learning.intake.lookout import Lookout
from fleetlqr_client.learning.intake.recognition import Recognition
from fleetlqr_client.learning.intake.rows import UNACCOUNTED, Rows
from fleetlqr_client.learning.learner import Learner
from fleetlqr_client.learning.safety.ledger import TRIAL

# Recent rows that are kept, for the checks that sums cannot serve.
_WINDOW = 512
# No misfit may be missed until a gain is proven. After that, each so many rows count as one look.
_LOOK = 32
# Rows are judged among at least this many, so that their median tells what is ordinary.
_COMPANY = 6
# Spare samples before the model's residuals are a better yardstick than the state's own steps.
_JUDGING_FREEDOM = 20
# A sample is wild if the model misses it by this many standard deviations,
_WILD = 6.0
# and by this multiple of the size that one in ten of the last `_RECENT` moves reaches.
_WILD_STEPS, _RECENT = 4.0, 128
_MEDIAN_OF_NORMAL = 0.6745
# A spell is unexplained if some state's residuals have this multiple of their usual variance,
_LOUDER = 3.0
# or if the state and input explain this share of that variance in them, with this many standard
# deviations to spare.
_FOLLOWED, _CHANCE = 0.4, 3.0
# It has lasted once it has this many rows, or this many for each regressor.
_LASTING, _LASTING_PER_REGRESSOR = 64, 3
# After a change the old rows weigh as this many at most, to fill in what the new ones leave open.
_KEPT = 16


class Intake:
    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        self._dimensions = states, inputs, _ = learner.task.dimensions
        widths = self._dimensions.regressors, states, inputs, states
        self._none = Rows(*(np.zeros((0, n)) for n in widths), np.zeros(0, int))  # type: ignore[call-arg]
        self._unjudged = self._doubted = self._window = self._recent = self._none
        self._lookout, self._recognition = Lookout(self._dimensions), Recognition()
        self._moves = np.zeros((0, states))
        self._lasting = max(_LASTING, _LASTING_PER_REGRESSOR * self._dimensions.regressors)
        self._tainted = 0  # coming rows that still hold a wild sample among their regressors
        self.novelty = 0.0  # Σ zᵀ (Z Zᵀ)⁻¹ z of the rows taken; whoever acts on it clears it
        self.changes = 0

    def take(self, rows: Rows) -> None:
        if not self._learner.policy.sceptical:
            self._learn(rows)
            return
        self._unjudged = self._unjudged.then(rows)
        if self._unjudged.steps >= _COMPANY:
            rows, self._unjudged = self._unjudged, self._none
            self._judge(rows)

    def _judge(self, rows: Rows) -> None:
        steps = np.abs(rows.targets - rows.regressors[:, : self._dimensions.states])
        residuals, usual, leverage = self._residuals(rows)
        kept = self._untainted(self._wild(steps, np.abs(residuals), usual))
        if not kept.any():
            return
        rows, residuals, leverage = rows.where(kept), residuals[kept], leverage[kept]
        if usual.any() and self._has_changed(rows, residuals, leverage):
            return
        unexplained = self._unexplained(rows, residuals, usual, leverage)
        # A young model is outweighed by whatever comes, and exploring is meant to surprise it.
        open_minded = self._learner.sums.samples[0] < 2 * self._lasting or rows.dither.any()
        if open_minded or not unexplained:
            self._doubted = self._none
            self.novelty += float(leverage.sum())
            self._learn(rows)
            return
        # They count against a learnt gain at once, but never for it by raising K0's cost.
        self._account(rows.where(rows.account == TRIAL))
        self._doubted = self._doubted.then(rows)
        if self._doubted.steps >= self._lasting:
            self._settle_doubt()

    def _has_changed(self, rows: Rows, residuals: Array, leverage: Array) -> bool:
        """Whether the dynamics have, in which case learning starts again from the rows since."""
        learner = self._learner
        self._recent = self._recent.then(rows).where(slice(-_WINDOW, None))
        self._lookout.add(rows, residuals, leverage)
        misfit, estimate = float(learner.ledger.misfit[0]), learner.control.estimate[0]
        count = self._since_any_change(misfit) or self._recognition.since_onset(
            rows, learner.fit, estimate, learner.offered, misfit
        )
        if count < _COMPANY:
            return False
        rows = self._recent.where(slice(-count, None))
        self._forget(*self._residuals(rows)[:2])
        # What looked like a misfit was the change.
        learner.ledger.misfit, learner.ledger.confirmed = np.ones(1), np.ones(1)
        self._restart_with(rows)
        return True

    def _since_any_change(self, misfit: float) -> int:
        fit, lookout = self._learner.fit, self._lookout
        span = lookout.span(np.sqrt(fit.noise[0]), misfit, fit.sums.samples[0])
        if not 0 < span <= _WINDOW:
            return span
        rows = self._recent.where(slice(-span, None))
        residuals, usual, leverage = self._residuals(rows)
        if not (count := lookout.since_onset(rows, residuals, leverage, usual, misfit)):
            lookout.clear()
        return count

    def _forget(self, residuals: Array, usual: Array) -> None:
        """The more the new rows contradict the old ones, the less those may weigh."""
        sums = self._learner.sums
        conflict = (np.square(residuals).mean(axis=0) / (usual**2 + TINY) - 1).max()
        share = 1 / max(1, _KEPT * float(conflict))
        # A whole number of rows, as the server's check of an update assumes.
        weight = min(int(_KEPT * share), round(sums.samples[0]))
        self._learner.sums = Sums(sums.moments * weight / sums.samples, sums.regressors)
        self._learner.ledger.forget(share)
        self.changes += 1

    def _restart_with(self, rows: Rows) -> None:
        self._learner.sums += Sums.of(rows.regressors[None], rows.targets[None])
        self._window = self._recent = rows
        self._doubted, self.novelty = self._none, np.inf
        self._lookout.clear()
        self._recognition.clear()

    def _unexplained(self, rows: Rows, residuals: Array, usual: Array, leverage: Array) -> bool:
        """Whether the residuals are too large, or follow the present state and input."""
        states, inputs, _ = self._dimensions
        residuals = residuals / np.sqrt(1 + leverage)[:, None]
        steps = rows.targets - rows.regressors[:, :states]
        present = np.column_stack(
            [rows.regressors[:, :states], rows.regressors[:, -inputs:], np.ones(rows.steps)]
        )
        followed = np.square(np.linalg.qr(present).Q.T @ residuals).sum(axis=0)
        chance = chi_square_quantile(present.shape[1], _CHANCE) * (1 + leverage.sum())
        excess = np.maximum(
            np.square(residuals).sum(axis=0) / (_LOUDER * (rows.steps + _COMPANY)),
            followed / (chance + _FOLLOWED * self._learner.inflation * rows.steps),
        )
        allowed = usual**2 + LINEARITY * (steps**2).mean(axis=0) + TINY
        # Once a spell is in doubt, less keeps it so.
        return bool((excess > allowed / (1 + 0.5 * bool(self._doubted.steps))).any())

    def _wild(self, steps: Array, sizes: Array, usual: Array) -> Array:
        # A coarse sensor stands still most of the time, so only its moves are remembered.
        recent = np.concatenate([self._moves[-_RECENT:], steps])
        order = np.argsort(recent > 0, axis=0, kind="stable")
        self._moves = recent = np.take_along_axis(recent, order, axis=0)
        # A false sample makes two large steps, or three where a speed is taken from it.
        ranks = np.maximum(4, np.count_nonzero(recent, axis=0) // 10)
        large = np.sort(recent, axis=0)[-ranks, np.arange(len(ranks))]
        # A model that has not seen such rows may do worse than to guess that nothing moves.
        sizes = np.where(median(sizes) <= median(steps), sizes, steps)
        scale = np.maximum(usual, median(sizes) / _MEDIAN_OF_NORMAL)
        return np.asarray((sizes > np.maximum(_WILD * scale, _WILD_STEPS * large)).any(axis=1))

    def misfit(self) -> Misfit:
        window, proven = self._window, self._learner.ledger.proven[0]
        looks = max(1, window.steps // _LOOK) if proven else 1
        return (
            misfit(window.regressors, window.targets, self._dimensions, looks)
            if window.steps
            else Misfit()
        )

    def _residuals(self, rows: Rows) -> tuple[Array, Array, Array]:
        """With their usual deviation by state, and each row's leverage zᵀ (Z Zᵀ)⁻¹ z."""
        fit, states = self._learner.fit, self._dimensions.states
        if fit.freedom[0] < _JUDGING_FREEDOM:
            return (
                rows.targets - rows.regressors[:, :states],
                np.zeros(states),
                np.zeros(rows.steps),
            )
        moved = rows.regressors - fit.centre[0, : self._dimensions.regressors]
        leverage = np.abs(np.vecdot(moved @ fit.covariance[0], moved)) / fit.inflation
        residuals = rows.targets - rows.regressors @ fit.model[0].T - fit.offset(fit.model)[0]
        return residuals, np.sqrt(fit.noise[0]), leverage

    def _untainted(self, wild: Array) -> Array:
        """A wild sample is one row's target, and then stands among the next rows' regressors."""
        reach = self._dimensions.lags + 2
        tainted = np.convolve(wild, np.ones(reach)) > 0
        tainted[: self._tainted] = True
        self._tainted = int(tainted[len(wild) :].sum())
        return ~tainted[: len(wild)]

    def _learn(self, rows: Rows) -> None:
        self._learner.sums += Sums.of(rows.regressors[None], rows.targets[None])
        self._window = self._window.then(rows).where(slice(-_WINDOW, None))
        self._account(rows)

    def _account(self, rows: Rows) -> None:
        ledger = self._learner.ledger
        for account in np.unique(rows.account[rows.account != UNACCOUNTED]):
            own = rows.where(rows.account == account)
            rest = own.setpoints @ ledger.yardstick.aim[0].T
            targets = own.targets - rest[:, : self._dimensions.states]
            sums = Sums.of((own.regressors - rest)[None], targets[None])
            ledger.enter(sums, (own.dither.T @ own.dither)[None], account[None])

    def _settle_doubt(self) -> None:
        """If a new load explains the rows, the rest of the model and the ledger still hold."""
        learner, regressors = self._learner, self._dimensions.regressors
        # The spell may have begun before the change did, so only its later half is evidence.
        rows = self._doubted.where(slice(-self._doubted.steps // 2, None))
        self._doubted = self._none
        residuals, usual, leverage = self._residuals(rows)
        load = residuals.mean(axis=0)
        if self._unexplained(rows, residuals - load, usual, leverage):
            self._forget(residuals, usual)
        elif self._unexplained(rows, residuals, usual, leverage):
            learner.sums = learner.sums.moved(np.pad(load, (regressors, 0))[None])
        self._restart_with(rows)
