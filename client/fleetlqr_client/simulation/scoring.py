"""Scoring simulated plants against the truth. Nothing here feeds back into learning."""

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import Array, diagonal, inner
from fleetlqr.maths.regression import Sums
from fleetlqr.truth.fleet import Fleet, Truth


class Evaluation:
    """Both regrets are quadratic in z = [x; u], so the Gram matrix is all that they need."""

    def __init__(self, fleet: Fleet, truth: Truth) -> None:
        self._fleet = fleet
        self._models = truth.models
        K, P, _ = truth.optimal
        states, inputs, _ = fleet.dimensions
        deviation = lqr.hidden_directions(K).mT
        self._regret_weight = deviation.mT @ lqr.input_weight(truth.models, P, fleet.R) @ deviation
        corner = np.zeros((states, inputs))
        self._cost_weight = np.block([[fleet.Q, corner], [corner.T, fleet.R]])
        self.optimal_cost: Array = diagonal(P) @ fleet.noise**2

    def regret(self, sums: Sums) -> Array:
        """Σ (u − K* x)ᵀ (R + Bᵀ P B) (u − K* x)."""
        return inner(self._regret_weight, sums.gram)

    def plain_regret(self, sums: Sums) -> Array:
        """Σ (xᵀ Q x + uᵀ R u − J*): the same in expectation, but far noisier."""
        result: Array = inner(self._cost_weight, sums.gram) - sums.samples * self.optimal_cost
        return result

    def cost_ratio(self, gains: Array) -> Array:
        """J(K) / J*. Not finite where K does not stabilise, or where there is no noise."""
        fleet = self._fleet
        cost = lqr.average_cost(self._models, gains, fleet.Q, fleet.R, np.diag(fleet.noise**2))
        with np.errstate(all="ignore"):
            result: Array = cost / self.optimal_cost
        return result
