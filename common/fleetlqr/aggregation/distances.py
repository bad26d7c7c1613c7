"""Pairwise distances, a few rows at a time so that memory does not grow as n²."""

from collections.abc import Iterator

import numpy as np

from fleetlqr.maths.arrays import Array

BLOCK_ENTRIES = 2**18


def squared_distance_blocks(vectors: Array) -> Iterator[Array]:
    """Consecutive blocks of rows of the matrix ‖x_i − x_j‖²."""
    # ‖a‖² + ‖b‖² − 2a·b loses digits far from the origin. The median lies among the honest
    # vectors wherever the others are, so centring on it keeps the honest distances accurate.
    centred = vectors - np.median(vectors, axis=0)
    squares = np.square(centred).sum(axis=1)
    height = max(1, BLOCK_ENTRIES // len(vectors))
    for start in range(0, len(vectors), height):
        rows = slice(start, start + height)
        block = -2 * centred[rows] @ centred.T
        block += squares
        block += squares[rows, None]
        yield np.maximum(block, 0, out=block)


def least_distances(vectors: Array, count: int) -> Iterator[Array]:
    """Blocks of each vector's `count` least squared distances, its own zero included."""
    for block in squared_distance_blocks(vectors):
        yield np.partition(block, count - 1, axis=1)[:, :count]


def mean_of_nearest(vectors: Array, centre: Array, count: int) -> Array:
    order = np.argsort(np.linalg.norm(vectors - centre, axis=1), kind="stable")
    return np.asarray(vectors[order[:count]].mean(axis=0))
