"""Exploring as much as the rest of the run will repay: equation (10) of equations.md."""

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import TINY, Array, inner, symmetric
from fleetlqr_client.learning.design.nominal import NominalDesign
from fleetlqr_client.learning.estimation.posterior import Posterior
from fleetlqr_client.tuning import Tuning


def wanted_dither(
    belief: Posterior,
    nominal: NominalDesign,
    gram: Array,
    inflation: float,
    gain: Array,
    refused: Array,
    steps: int,
    future: tuple[float, float],
    tuning: Tuning,
) -> Array:
    """Under a fixed gain the loop A + B K is learnt for free; only dither tells A from B.

    In units where a unit of dither costs 1, let J be the information on B along some direction,
    and let m peers add as much as this plant does. Adding e costs e + h · remaining / (J + m e/φ),
    which is least at J + m e/φ = √(h · remaining · m/φ). m · remaining is all their future:
    `future` has the steps that information will serve on this plant, and on each of its peers.
    """
    root = np.linalg.cholesky(nominal.input_weight)
    hidden = lqr.hidden_directions(gain) @ root
    known, axes = np.linalg.eigh(symmetric(hidden.mT @ np.linalg.solve(belief.covariance, hidden)))
    hidden = hidden @ axes
    own = np.abs((hidden * (gram @ hidden)).sum(axis=1))
    peers = _peers(belief, hidden @ hidden.mT, own.sum(axis=1) / inflation)[:, None] / inflation

    served = future[0] * peers + (future[1] - future[0]) * (peers - 1 / inflation)
    goal = tuning.ambition * np.sqrt(np.abs(nominal.sensitivity[:, None] * served))
    least = tuning.slowest_learning * refused[:, None] * own
    wanted = np.clip((goal - known) / peers, least, tuning.fastest_learning * own)
    return np.linalg.solve(root.mT, axes * np.sqrt(wanted / steps)[:, None, :] @ axes.mT)


def _peers(belief: Posterior, hidden: Array, own: Array) -> Array:
    """How many plants' exploration counts as this one's: all if they are alike, else fewer."""
    prior, shared = (
        inner(hidden[:, None], part)
        for part in (belief.prior_information, belief.shared_information)
    )
    passed_on = np.minimum(1, shared / belief.members / (own[:, None] + TINY))
    result: Array = 1 + (belief.weights * (prior / shared * passed_on) ** 2) @ (belief.members - 1)
    return result
