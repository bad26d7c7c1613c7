"""Admitting a gain only if it stabilises models drawn from the posterior."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import Array, inner
from fleetlqr_client.learning.planning.outlook import Outlook
from fleetlqr_client.learning.planning.posterior import Posterior

_DRAWS = 16
# Averaged over the draws, 2^_SQUARINGS steps may multiply the cost-to-go by _WORST at most.
# That lets a loop on the unit circle pass, while one draw that runs away is enough to fail.
_SQUARINGS = 6
_WORST = 10.0


@cache
def _normal_points(states: int, regressors: int) -> Array:
    """Fixed points in mirrored pairs: a quadrature rule, not a source of randomness."""
    half = np.random.default_rng(0).standard_normal((_DRAWS // 2, states, regressors))
    return np.concatenate([half, -half])


def first_safe(
    candidates: Sequence[Array], K0: Array, belief: Posterior, outlook: Outlook, plants: Array
) -> Array:
    """For each of `plants`, the first candidate gain to pass; else K0, which is known to hold."""
    chosen: Array = K0.copy()
    _, states, regressors = belief.mean.shape
    points = _normal_points(states, regressors)
    deviations = np.sqrt(belief.noise * belief.doubt[:, None])
    roots = np.linalg.cholesky(belief.covariance).mT
    waiting = plants
    for candidate in candidates:
        gains = candidate[waiting]
        loop = lqr.closed_loop(belief.mean[waiting], gains)
        to_loop = roots[waiting, :, :states] + roots[waiting, :, states:] @ gains
        errors = points.reshape(-1, regressors) @ to_loop
        errors = errors.reshape(len(waiting), _DRAWS, *loop.shape[1:])
        loops = loop[:, None] + deviations[waiting, None, :, None] * errors
        P, covariance = outlook.P[waiting], outlook.state_covariance[waiting]
        with np.errstate(all="ignore"):
            for _ in range(_SQUARINGS):
                loops = loops @ loops
            later = inner(P[:, None] @ loops, loops @ covariance[:, None]).mean(axis=1)
            safe = later <= _WORST * inner(P, covariance)
        safe[safe] = lqr.is_stable(loop[safe])
        chosen[waiting[safe]] = gains[safe]
        if not len(waiting := waiting[~safe]):
            break
    return chosen[plants]
