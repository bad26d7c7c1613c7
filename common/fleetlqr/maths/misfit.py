"""How far the errors that least squares claims can be believed: equation (2).

They hold for a truly linear plant with white noise. On a real one they are several times too
small, and the estimator would take every plant for a kind of its own. Four checks measure the
shortfall from the rows themselves. Each gives about 1 when the assumptions hold.
"""

from typing import NamedTuple

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, f_deviations, median
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.maths.regression import QUIETEST, Fit, Sums

# A check counts when its result is as rare as this many standard normal deviations.
_CHANCE = 3.0
# Hidden dynamics show more plainly the more rows there are, but bias like plants alike.
_MOST_FOR_HIDDEN = 4.0
# The checks overlap, so their product overstates a gross misfit.
_MOST = 12.0
# With fewer spare rows an F ratio is mostly chance, and a slow plant's is biased too.
_FEWEST_SPARE = 15
# A short fit finds a slow plant too quick (Hurwicz's bias), and two such fits seem to disagree. So
# each half must have this many rows for each regressor.
_ROWS_PER_REGRESSOR = 10
# No plant is exactly linear: a miss below this share of the variance of its steps counts as none.
LINEARITY = 1e-4
# Beyond one more lag of everything, inputs are tried up to this many steps older: a pure delay.
_DELAYS = 4


class Misfit(NamedTuple):
    inflation: float = 1.0  # φ, the factor by which to enlarge the model's covariance
    history: float = 0.0  # the share of some state's noise that more lags would explain


def misfit(regressors: Array, targets: Array, dimensions: Dimensions, looks: int = 1) -> Misfit:
    """Axis 0 counts rows, in the order in which they were played.

    The more `looks` there have been at this plant, the more of them chance alone would fail.
    """
    inputs = dimensions.inputs
    regressors, targets = regressors - regressors[0], targets - targets[0]
    fit = _fit(regressors, targets)
    steps = (targets - regressors[:, : dimensions.states]).var(axis=0)
    floor = 2 * QUIETEST * fit.sums.spread[0, -dimensions.states :] / max(fit.freedom[0], 1)
    noisy = fit.noise[0] > LINEARITY * steps + floor + TINY
    if not noisy.any() or fit.freedom[0] < _FEWEST_SPARE + _DELAYS:
        return Misfit()
    targets = targets[:, noisy]
    fit = fit if noisy.all() else _fit(regressors, targets)
    drift = 1.0
    if len(targets) >= 2 * _ROWS_PER_REGRESSOR * dimensions.regressors:  # Chow's test
        halves = zip(np.array_split(regressors, 2), np.array_split(targets, 2), strict=True)
        drift, _ = _improvement(fit, [_fit(*half) for half in halves], looks)
    end = dimensions.size if dimensions.lags else dimensions.regressors
    older = [regressors[_DELAYS - 1 : -1]]
    older += [regressors[_DELAYS - age : -age, end - inputs : end] for age in range(2, _DELAYS + 1)]
    longer = _fit(np.hstack([regressors[_DELAYS:], *older]), targets[_DELAYS:])
    hidden, share = _improvement(_fit(regressors[_DELAYS:], targets[_DELAYS:]), [longer], looks)
    # Saturation and dead zones show as an effect of the input's size that is not in proportion.
    moves = regressors[:, -inputs:] - median(regressors[:, -inputs:])
    bends = np.tanh(moves / (median(np.abs(moves)) + TINY))
    # Their signs are faint however long one looks, so this check counts as a single look.
    curved, _ = _improvement(fit, [_fit(np.hstack([regressors, bends]), targets)], 1)
    factor = _correlation(fit, regressors, targets) * drift
    factor *= min(max(hidden, curved), _MOST_FOR_HIDDEN)
    # A close fit can be improved on too, but to no purpose.
    loose = (fit.noise[0] > LINEARITY**0.5 * steps[noisy]).any()
    return Misfit(min(factor, _MOST), share * loose)


def _correlation(fit: Fit, regressors: Array, targets: Array) -> float:
    """The sandwich estimate of the covariance, over blocks of neighbours, against the claim."""
    count, freedom = len(targets), fit.freedom[0]
    regressors, targets = regressors - regressors.mean(axis=0), targets - targets.mean(axis=0)
    blocks = np.arange(0, count, round(count ** (1 / 3)))
    found = []
    for residual in (targets - regressors @ fit.model[0].T).T:
        scores = np.add.reduceat(regressors * residual[:, None], blocks)
        means = np.add.reduceat(residual, blocks)
        found.append(np.vdot(scores @ fit.covariance[0], scores) + means @ means / count)
    claimed = (fit.noise[0] + TINY) * (count - freedom) * freedom / count
    return max(1.0, float(np.mean(found / claimed)))


def f_ratios(before: Array, left: Array | float, added: float, spare: float) -> Array:
    """Fisher's F for nested fits, from their squared residuals and degrees of freedom."""
    return np.asarray((before - left) / added / (left / spare + TINY))


def _improvement(plain: Fit, richer: list[Fit], looks: int) -> tuple[float, float]:
    """A richer model's F ratio, and the share of the noise that it explains, on the state where
    they are largest; 1 and 0 if chance explains them, in so many looks at so many states."""
    spare = sum(fit.freedom[0] for fit in richer)
    added = plain.freedom[0] - spare
    if spare < _FEWEST_SPARE or added < 1:
        return 1.0, 0.0
    left = np.sum([fit.noise[0] * fit.freedom[0] for fit in richer], axis=0)
    ratio = float(f_ratios(plain.noise[0] * plain.freedom[0], left, added, spare).max())
    if f_deviations(ratio, added, spare) < (_CHANCE**2 + 2 * np.log(looks * len(left))) ** 0.5:
        return 1.0, 0.0
    return ratio, 1 - (added + spare) / (added * ratio + spare)


def _fit(regressors: Array, targets: Array) -> Fit:
    return Fit(Sums.of(regressors[None], targets[None]), constant=True)
