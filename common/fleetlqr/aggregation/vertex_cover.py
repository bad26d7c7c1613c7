"""Exact search for a small vertex cover. Sets of vertices are the bits of an integer."""

import numpy as np

from fleetlqr.maths.arrays import Array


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
