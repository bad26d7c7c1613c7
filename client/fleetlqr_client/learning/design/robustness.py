"""Choosing a gain by what it does to models drawn from the posterior: equation (7)."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import Array, definite, inner
from fleetlqr_client.learning.design.nominal import NominalDesign
from fleetlqr_client.learning.estimation.posterior import Posterior
from fleetlqr_client.tuning import DEFAULT_TUNING, Tuning

# A gain need not hold every drawn model. The supervisor bounds what a wrong one costs, and on a
# plant whose test signals are dear, to play a gain is the cheapest way to learn.
_DRAWS, _HELD = 16, 14
# A model is held if 2^_SQUARINGS steps multiply its cost-to-go only so much. That lets a loop on
# the unit circle pass.
_SQUARINGS = 6


@cache
def _normal_points(states: int, regressors: int) -> Array:
    """Fixed points in mirrored pairs: a quadrature rule, not a source of randomness."""
    half = np.random.default_rng(0).standard_normal((_DRAWS // 2, states, regressors))
    return np.concatenate([half, -half])


def first_robust(
    candidates: Sequence[Array],
    belief: Posterior,
    nominal: NominalDesign,
    states: int,
    plants: Array,
    tuning: Tuning = DEFAULT_TUNING,
) -> Array:
    """For each of `plants`, the first candidate gain to pass; NaN where none does.

    `belief` is for the lagged state, whose first `states` rows are the uncertain ones.
    """
    chosen: Array = np.full_like(candidates[0], np.nan)
    _, size, regressors = belief.mean.shape
    points = _normal_points(states, regressors)
    # Hurwicz's bias: a short fit of n slow states adds about n² / f to its relative variance.
    doubt = np.maximum(belief.doubt, 1 + states**2 / belief.freedom)
    noise = belief.noise[:, :states, :states] * doubt[:, None, None]
    mixing = np.linalg.cholesky(definite(noise))
    roots = np.linalg.cholesky(belief.covariance).mT
    waiting = plants
    for candidate in candidates:
        gains = candidate[waiting]
        loop = lqr.closed_loop(belief.mean[waiting], gains)
        to_loop = roots[waiting, :, :size] + roots[waiting, :, size:] @ gains
        errors = (points.reshape(-1, regressors) @ to_loop).reshape(-1, _DRAWS, states, size)
        loops = np.repeat(loop[:, None], _DRAWS, axis=1)
        loops[:, :, :states] += mixing[waiting, None] @ errors
        P, covariance = nominal.P[waiting], nominal.state_covariance[waiting]
        with np.errstate(all="ignore"):
            for _ in range(_SQUARINGS):
                loops = loops @ loops
            later = inner(P[:, None] @ loops, loops @ covariance[:, None])
            held = later <= tuning.robustness * inner(P, covariance)[:, None]
        safe = held.sum(axis=1) >= _HELD
        safe[safe] = lqr.is_stable(loop[safe])
        chosen[waiting[safe]] = gains[safe]
        if not len(waiting := waiting[~safe]):
            break
    return chosen[plants]
