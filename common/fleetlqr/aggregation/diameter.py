"""Minimum-diameter averaging."""

from bisect import bisect_left

import numpy as np

from fleetlqr.aggregation.distances import least_distances, mean_of_nearest
from fleetlqr.aggregation.screening import screened
from fleetlqr.aggregation.vertex_cover import uncovered
from fleetlqr.maths.arrays import Array

EXACT_UP_TO = 64


@screened
def mda(vectors: Array, f: int) -> Array:
    """The mean of the n − f vectors with the least diameter.

    λ = 2f / (n − f). Rousseeuw (1985); El Mhamdi, Guerraoui and Rouault (2018).

    Above `EXACT_UP_TO` vectors it is the smallest-ball approximation: the mean of the n − f in
    the smallest ball centred on an input. That radius is at most the honest diameter, and the
    ball holds an honest vector, so each of the at most f intruders is within three diameters of
    the honest vector it displaces: λ = 3f / (n − f).
    """
    count = len(vectors) - f
    if len(vectors) > EXACT_UP_TO:
        radii = np.concatenate([block.max(axis=1) for block in least_distances(vectors, count)])
        return mean_of_nearest(vectors, vectors[radii.argmin()], count)
    group = _tightest_group(vectors, f)
    # With ties the group is larger than needed, and any n − f of it have the least diameter.
    return mean_of_nearest(group, group.mean(axis=0), count)


def _tightest_group(vectors: Array, f: int) -> Array:
    """At least n − f vectors of least diameter.

    Join the pairs further apart than some diameter. That diameter is attainable exactly when f
    vertices cover every edge, so bisect on it.
    """
    distances = np.linalg.norm(vectors[:, None] - vectors, axis=2)

    def within(diameter: float) -> list[int]:
        return uncovered(distances > diameter, f)

    diameters = np.unique(distances)
    least = bisect_left(diameters, True, key=lambda diameter: bool(within(diameter)))
    return vectors[within(diameters[least])]
