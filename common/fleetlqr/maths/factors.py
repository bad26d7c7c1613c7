"""Where a fit lies along a cluster's directions of variation: equation (5) of equations.md.

This is the E step of factor analysis, which the server and the clients both take. A fit's offset
from its cluster's model is Δ = Σⱼ sⱼ Λⱼ + E, where the scores s are standard normal and the rows
of E are independent, with the given precision.
"""

from typing import NamedTuple

import numpy as np

from fleetlqr.maths.arrays import Array, symmetric


class Scores(NamedTuple):
    """The posterior of s. The leading axes are those of the offsets."""

    mean: Array  # (..., rank)
    covariance: Array  # G⁻¹
    log_volume: Array  # log det G, by which the directions enlarge the log det of Δ's covariance
    residual: Array  # Δ − Σⱼ mean[j] Λⱼ

    @staticmethod
    def of(offsets: Array, precisions: Array, directions: Array) -> "Scores":
        """The shapes are (..., x, z), (..., z, z) and (..., rank, x, z)."""
        rank, size = directions.shape[-3], offsets.shape[-2] * offsets.shape[-1]
        flat = directions.reshape(*directions.shape[:-2], size)
        pulled = directions @ precisions[..., None, :, :]
        pulled = pulled.reshape(*pulled.shape[:-2], size)
        # G = I + Λᵀ V Λ, and s = G⁻¹ Λᵀ V Δ. Round-off must not take an eigenvalue below 1.
        values, axes = np.linalg.eigh(symmetric(pulled @ flat.mT))
        values = 1 + np.maximum(values, 1e-12 * np.abs(values).sum(axis=-1, keepdims=True))
        covariance = (axes / values[..., None, :]) @ axes.mT
        mean = covariance @ (pulled @ offsets.reshape(*offsets.shape[:-2], size, 1))
        explained = (mean.mT @ flat).reshape(offsets.shape) if rank else 0.0
        return Scores(mean[..., 0], covariance, np.log(values).sum(axis=-1), offsets - explained)
