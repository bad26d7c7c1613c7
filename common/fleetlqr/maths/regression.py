"""Running sums of transitions, and the least-squares fit that follows from them.

This is the one regression behind simulated plants, `Controller` and logs: equation (1) of
equations.md. Axis 0 counts plants. Z and X stack the regressors z and the next states x'.
"""

from dataclasses import dataclass

import numpy as np

from fleetlqr.maths.arrays import (
    CONDITION,
    Array,
    diagonal,
    diagonal_matrix,
    floored,
    from_spectrum,
    inner,
    outer,
    symmetric,
    unit_free_spectrum,
)
from fleetlqr.maths.dimensions import Dimensions

# Noise below this share of a state's variance is round-off, or a plant's faintest curvature. It
# follows no statistics, so no fit claims less.
QUIETEST = 1e-8


@dataclass(frozen=True)
class Sums:
    moments: Array  # Σ y yᵀ, for y = [z; x'; 1]
    regressors: int

    @staticmethod
    def empty(plants: int, dimensions: Dimensions) -> "Sums":
        width = dimensions.regressors + dimensions.states + 1
        return Sums(np.zeros((plants, width, width)), dimensions.regressors)

    @staticmethod
    def of(regressors: Array, next_states: Array) -> "Sums":
        """From trajectories of shape (plants, steps, z) and (plants, steps, x)."""
        rows = np.concatenate([regressors, next_states, np.ones((*regressors.shape[:2], 1))], 2)
        return Sums(rows.mT @ rows, regressors.shape[2])

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.moments + other.moments, self.regressors)

    @property
    def gram(self) -> Array:
        """Z Zᵀ."""
        return self.moments[:, : self.regressors, : self.regressors]

    @property
    def cross(self) -> Array:
        """X Zᵀ."""
        return self.moments[:, self.regressors : -1, : self.regressors]

    @property
    def square(self) -> Array:
        """X Xᵀ."""
        return self.moments[:, self.regressors : -1, self.regressors : -1]

    @property
    def samples(self) -> Array:
        return self.moments[:, -1, -1]

    @property
    def mean(self) -> Array:
        """Of [z; x']."""
        result: Array = self.moments[:, -1, :-1] / np.maximum(self.samples, 1)[:, None]
        return result

    @property
    def spread(self) -> Array:
        """The summed squares of [z; x'] about its mean."""
        squares = diagonal(self.moments)[:, :-1] - self.samples[:, None] * self.mean**2
        return np.asarray(np.maximum(squares, 0))

    @property
    def moves(self) -> Array:
        """The mean square of each state's step, x' − x."""
        states = self.square.shape[1]
        squares = self.square + self.gram[:, :states, :states] - 2 * self.cross[:, :, :states]
        return np.asarray(np.abs(diagonal(squares)) / np.maximum(self.samples, 1)[:, None])

    def moved(self, shift: Array) -> "Sums":
        """The sums had `shift` been added to every [z; x']."""
        plants, width, _ = self.moments.shape
        move = np.tile(np.eye(width), (plants, 1, 1))
        move[:, :-1, -1] = shift
        return Sums(move @ self.moments @ move.mT, self.regressors)

    def blurred(self, shares: Array) -> "Sums":
        """As if each entry of [z; x'] also carried noise, of this share of its variance."""
        added = np.zeros(self.moments.shape[:2])
        added[:, :-1] = shares * self.spread
        return Sums(self.moments + diagonal_matrix(added), self.regressors)


class Fit:
    """Each plant's own least-squares model, x' = Θ z + c. A singular Gram matrix is fine.

    c is zero except for the plants marked in `constant`. `inflation` enlarges the errors.
    """

    def __init__(self, sums: Sums, constant: Array | bool = False, inflation: float = 1.0) -> None:
        self.constant = np.broadcast_to(constant, sums.samples.shape)
        self.inflation = inflation
        self.centre: Array = sums.mean * self.constant[:, None]  # a point [z; x'] on the model
        self.sums = sums = sums.moved(-self.centre) if self.constant.any() else sums
        values, vectors, scale = unit_free_spectrum(sums.gram)
        excited = values > 1 / CONDITION
        reciprocal = excited / np.where(excited, values, 1.0)
        # Going through a root of the inverse keeps round-off in weak directions out of the others.
        root = vectors * np.sqrt(reciprocal)[:, None, :] / scale[:, :, None]
        whitened = sums.cross @ root
        self.model: Array = whitened @ root.mT
        self.gram: Array = sums.gram / inflation
        # C: rows r and q of the model have covariance W[r, q] · C, vast where nothing was excited.
        self.covariance: Array = (
            inflation * from_spectrum(1 / floored(values), vectors) / outer(scale)
        )
        self.full_rank: Array = np.asarray(excited.all(axis=1))
        self.samples: Array = np.maximum(sums.samples - self.constant, 0)
        self.freedom: Array = self.samples - excited.sum(axis=1)
        self.unexplained = symmetric(sums.square - whitened @ whitened.mT)
        left = np.maximum(diagonal(self.unexplained), QUIETEST * sums.spread[:, sums.regressors :])
        self.noise: Array = left / np.maximum(self.freedom, 1)[:, None]  # the diagonal of W
        self._least_residual = left.sum(axis=1, keepdims=True)
        self._projector = sums.gram @ root @ root.mT

    def offset(self, models: Array) -> Array:
        """c, for one model Θ per plant."""
        regressors = self.sums.regressors
        moved = models @ self.centre[:, :regressors, None]
        result: Array = self.centre[:, regressors:] - moved[:, :, 0]
        return result

    def residuals(self, models: Array) -> Array:
        """‖X − Θ Z‖² for each plant (axis 0) and each model Θ (axis 1)."""
        offsets = self.model[:, None] - models
        result: Array = self._least_residual + inner(offsets @ self.gram[:, None], offsets)
        return result

    def gradient(self, models: Array) -> Array:
        """(X − Θ Z) Zᵀ (Z Zᵀ)⁻¹ at one model Θ per plant; zero in directions never excited."""
        result: Array = self.model - models @ self._projector
        return result
