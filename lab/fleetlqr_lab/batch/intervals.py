"""Means over seeds, with their uncertainty."""

import numpy as np
from numpy.typing import ArrayLike

from fleetlqr.maths.arrays import Array


def interval(samples: ArrayLike) -> tuple[Array, Array]:
    """The mean over axis 0, and the half-width of its 95% Student interval (NaN for one seed)."""
    values = np.asarray(samples, dtype=float)
    count, mean = len(values), values.mean(axis=0)
    if count < 2:
        return mean, np.full_like(mean, np.nan)
    from scipy.special import stdtrit

    return mean, stdtrit(count - 1, 0.975) * values.std(axis=0, ddof=1) / np.sqrt(count)
