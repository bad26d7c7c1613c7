"""Rules that select the vectors with the closest neighbours."""

import numpy as np

from fleetlqr.aggregation.distances import least_distances
from fleetlqr.aggregation.screening import screened
from fleetlqr.maths.arrays import Array


@screened
def krum(vectors: Array, f: int) -> Array:
    """The vector with the least score Σ ‖x_i − x_j‖², summed over its n − f − 1 nearest others.

    λ = 1 + √((n − f) / (n − 2f)). Blanchard, El Mhamdi, Guerraoui and Stainer (2017), in the
    variant Krum* of Farhadkhani et al. (2022), which counts one more neighbour.
    """
    return np.array(vectors[_ranking(vectors, f)[0]])


@screened
def multi_krum(vectors: Array, f: int) -> Array:
    """The mean of the n − f vectors with the least Krum* scores.

    λ = 1 + √((n − f) / (n − 2f)). Blanchard et al. (2017); Multi-Krum* in Farhadkhani et al.
    """
    return np.asarray(vectors[_ranking(vectors, f)[: len(vectors) - f]].mean(axis=0))


def _ranking(vectors: Array, f: int) -> Array:
    scores = [block.sum(axis=1) for block in least_distances(vectors, len(vectors) - f)]
    return np.argsort(np.concatenate(scores), kind="stable")
