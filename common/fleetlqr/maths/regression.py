"""Running sums of transitions, and the least-squares quantities that follow from them.

Axis 0 counts plants. With z = [x; u] and x' the next state, Z and X stack z and x' as columns.
"""

from dataclasses import dataclass

import numpy as np

from fleetlqr.maths.arrays import (
    CONDITION,
    Array,
    floored,
    from_spectrum,
    inner,
    outer,
    unit_free_spectrum,
)
from fleetlqr.protocol.messages import Dimensions


@dataclass(frozen=True)
class Sums:
    gram: Array  # Z Zᵀ
    cross: Array  # X Zᵀ
    square: Array  # the diagonal of X Xᵀ, which is all that residuals need
    samples: Array

    @staticmethod
    def empty(plants: int, dimensions: Dimensions) -> "Sums":
        states, regressors = dimensions.model
        return Sums(
            np.zeros((plants, regressors, regressors)),
            np.zeros((plants, states, regressors)),
            np.zeros((plants, states)),
            np.zeros(plants, dtype=np.int64),
        )

    @staticmethod
    def of(regressors: Array, next_states: Array) -> "Sums":
        """From trajectories of shape (plants, steps, z) and (plants, steps, x)."""
        plants, steps, _ = regressors.shape
        return Sums(
            regressors.mT @ regressors,
            next_states.mT @ regressors,
            np.square(next_states).sum(axis=1),
            np.full(plants, steps),
        )

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.gram + other.gram,
            self.cross + other.cross,
            self.square + other.square,
            self.samples + other.samples,
        )


class Fit:
    """Each plant's own least-squares model. A singular Gram matrix is fine."""

    def __init__(self, sums: Sums) -> None:
        self.sums = sums
        values, vectors, scale = unit_free_spectrum(sums.gram)
        excited = values > 1 / CONDITION
        reciprocal = excited / np.where(excited, values, 1.0)
        inverse = from_spectrum(reciprocal, vectors) / outer(scale)
        self.model: Array = sums.cross @ inverse
        # Row r of the model has covariance noise[r] · this; it is vast where nothing was excited.
        self.covariance: Array = from_spectrum(1 / floored(values), vectors) / outer(scale)
        self.full_rank: Array = np.asarray(excited.all(axis=1))
        self.freedom: Array = sums.samples - excited.sum(axis=1)
        unexplained = np.maximum(sums.square - (self.model * sums.cross).sum(axis=2), 0.0)
        self.noise: Array = unexplained / np.maximum(self.freedom, 1)[:, None]
        self._least_residual = unexplained.sum(axis=1, keepdims=True)
        self._each_model, self._each_gram = self.model[:, None], sums.gram[:, None]
        self._projector = sums.gram @ inverse

    def residuals(self, models: Array) -> Array:
        """‖X − Θ Z‖² for each plant (axis 0) and each model Θ (axis 1)."""
        offsets = self._each_model - models
        result: Array = self._least_residual + inner(offsets @ self._each_gram, offsets)
        return result

    def gradient(self, models: Array) -> Array:
        """(X − Θ Z) Zᵀ (Z Zᵀ)⁻¹ at one model Θ per plant; zero in directions never excited."""
        result: Array = self.model - models @ self._projector
        return result
