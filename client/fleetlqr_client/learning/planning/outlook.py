"""What the posterior mean predicts: its optimal control, and what an error in it would cost."""

from dataclasses import dataclass

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import Array, diagonal, diagonal_matrix, inner
from fleetlqr_client.learning.control import Task
from fleetlqr_client.learning.planning.posterior import Posterior


@dataclass(frozen=True)
class Outlook:
    """Where the mean has no stabilising solution, Q stands in for P and nothing is sensitive."""

    ok: Array
    K: Array
    P: Array
    loop: Array
    state_covariance: Array
    input_weight: Array  # Ψ = R + Bᵀ P B
    optimal_cost: Array
    # h: an error in B with row covariance noise · C costs h · trace(Ψ⁻¹ C) a step, to first order.
    sensitivity: Array

    @staticmethod
    def of(belief: Posterior, task: Task) -> "Outlook":
        K, P, ok = lqr.design(belief.mean, task.Q, task.R)
        solved = ok[:, None, None]
        P, loop = np.where(solved, P, task.Q), np.where(solved, lqr.closed_loop(belief.mean, K), 0)
        covariance = lqr.accumulated(loop, diagonal_matrix(belief.noise))
        leverage = P @ loop
        return Outlook(
            ok,
            K,
            P,
            loop,
            covariance,
            lqr.input_weight(belief.mean, P, task.R),
            (diagonal(P) * belief.noise).sum(axis=1),
            (diagonal(leverage @ covariance @ leverage.mT) * belief.noise).sum(axis=1),
        )

    def risk(self, belief: Posterior) -> Array:
        """The variance, under the posterior, of the cost of K relative to the optimum.

        An error Δ in the closed loop changes the cost by about 2 · trace(P Δ Σ loopᵀ).
        """
        moves = np.concatenate([self.state_covariance, self.K @ self.state_covariance], axis=1)
        pulls = self.P @ self.loop @ moves.mT
        variance = inner(pulls @ belief.covariance, pulls * belief.noise[:, :, None])
        result: Array = 4 * belief.doubt * variance / (self.optimal_cost**2 + 1e-300)
        return result
