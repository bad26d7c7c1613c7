"""The means and medians: by coordinate, and geometric."""

import numpy as np

from fleetlqr.aggregation.screening import screened
from fleetlqr.maths.arrays import TINY, Array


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


TOLERANCE = 1e-10
MAX_ITERATIONS = 1000


@screened
def geometric_median(vectors: Array, f: int) -> Array:
    """The point y that minimises Σ ‖y − x_i‖, iterated from the coordinate-wise median.

    λ = 1 + (n − f) / √((n − 2f) n). Chen, Su and Xu (2017); the iteration is after Weiszfeld
    (1937) and Vardi and Zhang (2000).

    Weiszfeld's step minimises a quadratic upper bound on each distance, and breaks down at an
    input. Here the distance to the nearest input, the anchor, is kept exact. The step is then a
    soft threshold, which lands on the anchor if that is the optimum and needs no smoothing.
    """
    start: Array = np.median(vectors, axis=0)
    offsets = vectors - start
    point = np.zeros_like(start)
    for _ in range(MAX_ITERATIONS):
        distances = np.linalg.norm(offsets - point, axis=1)
        nearest = distances.argmin()
        anchor = offsets[nearest]
        at_anchor = (offsets == anchor).all(axis=1)
        weights = np.where(at_anchor, 0.0, 1 / np.maximum(distances, TINY))
        pull = weights @ (offsets - anchor)
        strength, hold = np.linalg.norm(pull), at_anchor.sum()
        previous, point = point, anchor
        if strength > hold:
            point = anchor + (1 - hold / strength) * pull / weights.sum()
        # Step times weight is the net pull of n unit vectors. It has no units, and unlike the step
        # alone it is not small merely because a tight group of inputs is near.
        if np.linalg.norm(point - previous) * weights.sum() <= TOLERANCE * len(vectors):
            break
    return np.array(vectors[nearest] if np.array_equal(point, anchor) else start + point)
