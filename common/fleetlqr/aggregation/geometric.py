"""The geometric median."""

import numpy as np

from fleetlqr.aggregation.screening import screened
from fleetlqr.maths.arrays import TINY, Array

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
