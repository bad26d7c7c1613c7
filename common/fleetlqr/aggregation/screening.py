"""Removal of vectors that are bad on their face, so that the rules' arithmetic stays finite."""

from collections.abc import Callable
from functools import wraps
from typing import NamedTuple, TypeAlias

import numpy as np

from fleetlqr.maths.arrays import Array

Rule: TypeAlias = Callable[..., Array]
"""(vectors of shape (n, d), f) -> a vector of shape (d,). A third parameter gets a `Context`."""


class Context(NamedTuple):
    cluster: int
    round: int  # counted from 1 over the whole run
    names: tuple[str, ...]  # who sent each vector; empty if a pre-aggregation has merged them
    model: Array  # the cluster's [A B], at which the vectors are gradients
    rng: np.random.Generator  # a stream for this round and cluster


# Sums of squares of such entries are still far from overflow.
LARGEST_ENTRY = 1e100


def screen(vectors: Array, f: int) -> tuple[Array, int]:
    """Drop vectors with a NaN or an oversized entry; return the rest and how many may be bad.

    Each dropped vector uses up one of the f, which makes no resilience coefficient larger. What
    is left of f is always a minority. If nothing is usable, one zero vector stands in: as a
    gradient, it leaves the model where it is.
    """
    usable = vectors[(np.abs(vectors) <= LARGEST_ENTRY).all(axis=1)]
    if len(usable) == 0:
        return np.zeros((1, vectors.shape[1])), 0
    dropped = len(vectors) - len(usable)
    return usable, min(max(f - dropped, 0), (len(usable) - 1) // 2)


def screened(rule: Rule) -> Rule:
    """Decorate a rule so that it may assume finite vectors and 2f < n.

    Parameters
    ----------
    rule
        A function of (vectors, f).
    """

    @wraps(rule)
    def guarded(vectors: Array, f: int, *context: Context) -> Array:
        return rule(*screen(np.asarray(vectors, dtype=float), f), *context)

    return guarded
