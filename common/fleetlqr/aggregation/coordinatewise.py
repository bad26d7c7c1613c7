"""Rules that treat each coordinate on its own."""

import numpy as np

from fleetlqr.aggregation.screening import screened
from fleetlqr.maths.arrays import Array


def mean(vectors: Array, f: int) -> Array:
    """Σ x_i / n. The undefended baseline: no λ exists, and a NaN or infinity passes through."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(vectors.mean(axis=0))


@screened
def trimmed_mean(vectors: Array, f: int) -> Array:
    """Per coordinate, the mean without the f least and the f greatest values.

    λ = f / (n − f) · Δ. Yin, Chen, Ramchandran and Bartlett (2018).
    """
    return np.asarray(np.sort(vectors, axis=0)[f : len(vectors) - f].mean(axis=0))


@screened
def median(vectors: Array, f: int) -> Array:
    """Per coordinate, the middle value, or the mean of the middle two.

    λ = n / (2(n − f)) · Δ. Yin, Chen, Ramchandran and Bartlett (2018).
    """
    return np.asarray(np.median(vectors, axis=0))


@screened
def meamed(vectors: Array, f: int) -> Array:
    """Per coordinate, the mean of the n − f values nearest the median.

    λ = 2f / (n − f) · Δ. Xie, Koyejo and Gupta (2018).
    """
    gaps = np.abs(vectors - np.median(vectors, axis=0))
    nearest = np.argsort(gaps, axis=0, kind="stable")[: len(vectors) - f]
    return np.asarray(np.take_along_axis(vectors, nearest, axis=0).mean(axis=0))
