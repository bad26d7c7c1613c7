"""What the posterior mean predicts: its optimal control, and what an error in it would cost."""

from dataclasses import dataclass

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import Array, inner
from fleetlqr_client.learning.belief.posterior import Posterior
from fleetlqr_client.learning.control import Task


@dataclass(frozen=True)
class Outlook:
    """Where the mean has no stabilising solution, Q stands in for P and nothing is sensitive."""

    ok: Array
    K: Array
    P: Array
    loop: Array
    state_covariance: Array
    input_weight: Array  # Ψ = R + Bᵀ P B
    # h: an error in B with row covariance noise · C costs h · trace(Ψ⁻¹ C) a step, to first order.
    sensitivity: Array

    @staticmethod
    def of(belief: Posterior, task: Task) -> "Outlook":
        K, P, ok = lqr.design(belief.mean, task.Q, task.R)
        solved = ok[:, None, None]
        P, loop = np.where(solved, P, task.Q), np.where(solved, lqr.closed_loop(belief.mean, K), 0)
        covariance = lqr.accumulated(loop, belief.noise)
        leverage = P @ loop
        return Outlook(
            ok,
            K,
            P,
            loop,
            covariance,
            lqr.input_weight(belief.mean, P, task.R),
            inner(leverage @ covariance @ leverage.mT, belief.noise),
        )

    def risk(self, belief: Posterior) -> Array:
        return cost_risk(belief, self.K, self.P, self.loop, self.state_covariance)


def cost_risk(belief: Posterior, K: Array, P: Array, loop: Array, covariance: Array) -> Array:
    """The variance, under the posterior, of a gain's cost relative to that cost.

    An error Δ in the closed loop changes the cost by about 2 · trace(P Δ Σ loopᵀ).
    """
    moves = np.concatenate([covariance, K @ covariance], axis=1)
    pulls = P @ loop @ moves.mT
    variance = np.abs(inner(pulls @ belief.covariance, belief.noise @ pulls))
    result: Array = 4 * belief.doubt * variance / (inner(P, belief.noise) ** 2 + 1e-300)
    return result
