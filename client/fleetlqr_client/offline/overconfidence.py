"""How far a log's own least-squares errors can be believed.

They hold for a truly linear plant with white noise. On a real log they are several times too
small, and the estimator would take every plant for a kind of its own. Three checks measure the
shortfall from the log itself. Each gives about 1 when the assumptions hold.
"""

from dataclasses import replace

import numpy as np

from fleetlqr.maths.arrays import TINY, Array
from fleetlqr.maths.regression import Fit, Sums

# A check counts when chance would give its result less often than this.
_CHANCE = 0.02
# Hidden dynamics show more plainly the longer the log, but bias like plants alike.
_MOST_FOR_HIDDEN = 4.0
# The checks overlap, so their product overstates a gross misfit.
_MOST = 12.0
_FEWEST_SPARE = 5
# Noise below this share of a state's variance is round-off, which follows no statistics.
_QUIETEST = 1e-8


def overconfidence(regressors: Array, targets: Array) -> float:
    """The factor by which to enlarge the model's covariance. Both arrays are centred."""
    fit = _fit(regressors, targets)
    noisy = fit.noise[0] > _QUIETEST * targets.var(axis=0) + TINY
    if not noisy.any():
        return 1.0
    regressors, targets = np.column_stack([regressors, np.ones(len(targets))]), targets[:, noisy]
    fit = _fit(regressors, targets)
    factor = (
        _correlation(fit, regressors, targets)
        * _drift(fit, regressors, targets)
        * min(_hidden_dynamics(regressors, targets), _MOST_FOR_HIDDEN)
    )
    return min(factor, _MOST)


def discounted(fit: Fit, factor: float) -> Fit:
    """The same model and noise, with `factor` times the covariance."""
    sums = fit.sums
    unexplained = fit.noise * fit.freedom[:, None]
    square = (sums.square - unexplained) / factor + np.maximum(unexplained, _QUIETEST * sums.square)
    return Fit(replace(sums, gram=sums.gram / factor, cross=sums.cross / factor, square=square))


def _correlation(fit: Fit, regressors: Array, targets: Array) -> float:
    """The sandwich estimate of the covariance, over blocks of neighbours, against the claim."""
    count, freedom = len(targets), fit.freedom[0]
    blocks = np.arange(0, count, round(count ** (1 / 3)))
    found = []
    for residual in (targets - regressors @ fit.model[0].T).T:
        scores = np.add.reduceat(regressors * residual[:, None], blocks)
        found.append(np.vdot(scores @ fit.covariance[0], scores))
    claimed = (fit.noise[0] + TINY) * (count - freedom) * freedom / count
    return max(1.0, float(np.mean(found / claimed)))


def _drift(fit: Fit, regressors: Array, targets: Array) -> float:
    """How much the log's halves disagree (Chow's test)."""
    halves = zip(np.array_split(regressors, 2), np.array_split(targets, 2), strict=True)
    return _improvement(fit, [_fit(*half) for half in halves])


def _hidden_dynamics(regressors: Array, targets: Array) -> float:
    """How much one more lag would explain."""
    longer = np.hstack([regressors[1:], regressors[:-1]])
    return _improvement(_fit(regressors[1:], targets[1:]), [_fit(longer, targets[1:])])


def _improvement(plain: Fit, richer: list[Fit]) -> float:
    """The F ratio of a richer model, on the state where it is largest; 1 if chance explains it."""
    from scipy.special import fdtri

    spare = sum(fit.freedom[0] for fit in richer)
    added = plain.freedom[0] - spare
    if spare < _FEWEST_SPARE or added < 1:
        return 1.0
    left = sum(fit.noise[0] * fit.freedom[0] for fit in richer)
    ratios = (plain.noise[0] * plain.freedom[0] - left) / added / (left / spare + TINY)
    return float(ratios.max()) if ratios.max() > fdtri(added, spare, 1 - _CHANCE) else 1.0


def _fit(regressors: Array, targets: Array) -> Fit:
    return Fit(Sums.of(regressors[None], targets[None]))
