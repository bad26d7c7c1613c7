"""Minimum-diameter averaging."""

from bisect import bisect_left

import numpy as np

from fleetlqr.aggregation.distances import least_distances, mean_of_nearest
from fleetlqr.aggregation.screening import screened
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


def uncovered(adjacency: Array, budget: int) -> list[int]:
    """The vertices outside a cover of at most `budget` < n vertices; empty if there is none.

    The search branches only on vertices of degree three or more, so its tree has
    O(1.47^budget) leaves on any graph.
    """
    packed = np.packbits(adjacency, axis=1, bitorder="little")
    neighbours = [int.from_bytes(row.tobytes(), "little") for row in packed]
    left = _search(neighbours, (1 << len(neighbours)) - 1, budget)
    return [vertex for vertex in range(len(neighbours)) if left >> vertex & 1]


def _search(neighbours: list[int], left: int, budget: int) -> int:
    """What remains of `left` after removing at most `budget` vertices and every edge, or 0."""
    if budget < 0:
        return 0
    degrees = {
        vertex: degree
        for vertex, adjacent in enumerate(neighbours)
        if left >> vertex & 1 and (degree := (adjacent & left).bit_count())
    }
    if not degrees:
        return left
    edges = sum(degrees.values()) // 2
    if sum(sorted(degrees.values(), reverse=True)[:budget]) < edges:
        return 0
    for removed in _choices(neighbours, left, degrees):
        if found := _search(neighbours, left & ~removed, budget - removed.bit_count()):
            return found
    return 0


def _choices(neighbours: list[int], left: int, degrees: dict[int, int]) -> list[int]:
    """Sets of vertices, of which some least cover contains at least one."""
    quietest = min(degrees, key=degrees.__getitem__)
    if degrees[quietest] == 1:
        return [neighbours[quietest] & left]
    busiest = max(degrees, key=degrees.__getitem__)
    if degrees[busiest] == 2:
        # Only cycles are left, and on a cycle every vertex is as good as any other.
        return [1 << busiest]
    return [1 << busiest, neighbours[busiest] & left]
