"""Pre-aggregations: they draw the honest vectors together before a rule sees them."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from fleetlqr.aggregation.distances import squared_distance_blocks
from fleetlqr.maths.arrays import Array

PreAggregation: TypeAlias = Callable[[Array, int, np.random.Generator], Array]
"""(screened vectors of shape (n, d), f, rng) -> more than 2f vectors, at most f of them bad."""


def nnm(vectors: Array, f: int, rng: np.random.Generator) -> Array:
    """Nearest-neighbour mixing: each vector becomes the mean of its n − f nearest, itself included.

    A mixed honest vector is within 2f / (n − f) honest diameters of the honest mean, since it
    swaps at most f honest vectors for others at most two diameters from them.
    Allouah, Farhadkhani, Guerraoui, Gupta, Pinot and Stephan (2023).
    """
    count = len(vectors) - f
    mixed = []
    for block in squared_distance_blocks(vectors):
        chosen = np.zeros_like(block)
        np.put_along_axis(chosen, np.argpartition(block, count - 1, axis=1)[:, :count], 1, axis=1)
        mixed.append(chosen @ vectors / count)
    return np.concatenate(mixed)


def bucketing(vectors: Array, f: int, rng: np.random.Generator) -> Array:
    """The means of random pairs; with n odd, one vector is a bucket of its own.

    Each bad vector can spoil a bucket, so the rule's λ is that for f of ⌈n / 2⌉. Where those
    would not be a minority, the vectors stay unpaired. Karimireddy, He and Jaggi (2022).
    """
    pairs, odd = divmod(len(vectors), 2)
    if pairs + odd <= 2 * f:
        return vectors
    shuffled = rng.permutation(vectors)
    means = (shuffled[:pairs] + shuffled[pairs : 2 * pairs]) / 2
    return np.concatenate([means, shuffled[2 * pairs :]])
