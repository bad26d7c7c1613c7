"""The one regression on a log's transitions, freed of the bias that a sensor's noise gives it.

Noise v in the sensor adds v[t+1] − A v[t] to each transition: an error that is correlated with the
measured state, so that least squares finds the plant quicker than it is. Together with the plant's
own noise that error is e[t+1] − c e[t], for a white e and some c from 0 to 1. Passing all rows
through 1 / (1 − c z⁻¹) keeps the model and makes the error white again: equation (19).
"""

from dataclasses import dataclass

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, f_deviations
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.maths.misfit import LINEARITY, f_ratios
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr_client.offline.transitions import Transitions

_MEMORIES = (0.0, 0.3, 0.5, 0.65, 0.8, 0.88, 0.93, 0.97)
# The filter is used if some state then decays by less than this share of what it seemed to.
_SLOWER, _LEAST_DECAY = 0.8, 1e-3
# A richer model must earn its further terms beyond chance, and cut the variance of its errors by
# this share for each lag: on a long log, anything at all is beyond chance.
_WORTH = 0.03
_BEYOND_CHANCE = 3.5  # standard normal deviations


@dataclass(frozen=True)
class Centred:
    """Regressors and targets as they are fitted: about their means, and filtered."""

    regressors: Array
    targets: Array
    centre: Array  # of [regressors, targets]

    @staticmethod
    def of(rows: Transitions, memory: float = 0.0) -> "Centred":
        both = np.hstack([rows.regressors, rows.targets])
        # Going by the first row leaves a constant column exactly zero, and so plainly unexcited.
        origin, both = both[0], both - both[0]
        mean = both.mean(axis=0)
        both -= mean
        if memory:
            from scipy.signal import lfilter

            stretches = np.split(both, np.flatnonzero(rows.ahead[:-1] == 1) + 1)
            both = np.concatenate([lfilter([1], [1, -memory], s, axis=0) for s in stretches])
        regressors, targets = np.hsplit(both, [rows.regressors.shape[1]])
        return Centred(regressors, targets, origin + mean)

    def fit(self, inflation: float = 1.0) -> Fit:
        return Fit(Sums.of(self.regressors[None], self.targets[None]), True, inflation)


def fit_of(regressors: Array, targets: Array) -> Fit:
    return Centred.of(Transitions(regressors, targets, np.ones(len(targets)))).fit()


def explained(poorer: Fit, richer: Fit, floor: Array | float) -> Array:
    """For each target, the share of its noise that further regressors explain; 0 if chance does."""
    spare, added = richer.freedom[0], poorer.freedom[0] - richer.freedom[0]
    if spare < 1 or added < 1:
        return np.zeros(poorer.noise.shape[1])
    before, after = (np.maximum(fit.noise[0], floor) for fit in (poorer, richer))
    ratios = f_ratios(before * (spare + added), after * spare, added, spare)
    real = [f_deviations(ratio, added, spare) > _BEYOND_CHANCE for ratio in ratios]
    return np.asarray((1 - after / before) * real)


def noise_floor(rows: Transitions) -> Array:
    """For each state, the variance below which a miss counts as none."""
    steps = rows.targets - rows.regressors[:, : rows.targets.shape[1]]
    return np.asarray(LINEARITY * steps.var(axis=0) + TINY)


def bic(noise: Array, floor: Array, terms: Array | int, lags: Array | int, count: int) -> Array:
    """Schwarz's criterion for each row and state, with a price on lags. The last axis is states."""
    misses = np.log(np.maximum(noise, floor)).mean(axis=-1)
    return np.asarray(misses + terms * np.log(count) / count + _WORTH * lags)


def sensor_memory(rows: Transitions, layout: Dimensions) -> float:
    """The likeliest c; or 0, unless the rows call for one and it shows a slower plant.

    Lags filter the noise themselves, and beside a filter they would be ill defined.
    """
    if layout.lags or not _zigzags(Centred.of(rows)):
        return 0.0
    fits = [Centred.of(rows, memory).fit() for memory in _MEMORIES]
    noise, extra = np.array([fit.noise[0] for fit in fits]), np.array(_MEMORIES) > 0
    best = np.argmin(bic(noise, noise_floor(rows), 2 * extra, extra, len(rows)))
    plain, filtered = (1 - fits[index].model[0].diagonal() for index in (0, best))
    return _MEMORIES[best] if (filtered < _SLOWER * plain - _LEAST_DECAY).any() else 0.0


def _zigzags(rows: Centred) -> bool:
    """Whether some state's misses tend to undo the one before, as a sensor's do."""
    misses = rows.targets - rows.regressors @ rows.fit().model[0].T
    together, apart = (misses[1:] * misses[:-1]).sum(axis=0), (misses**2).sum(axis=0)
    return bool((together < -apart / len(misses) ** 0.5).any())
