"""Exploring as much as the rest of the run will repay: equation (11) of docs/equations.md."""

from typing import NamedTuple

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import TINY, Array, inner, symmetric
from fleetlqr_client.learning.belief.posterior import Posterior
from fleetlqr_client.learning.planning.outlook import Outlook

# Early estimates of what information is worth are poor, so a plan adds at most this multiple of it.
_GROWTH = 16.0
# While the best gain is refused, information grows by at least this share a plan.
_PERSISTENCE = 0.4
# Changes of gain bring some information for free, so aim a little below the formula.
_AMBITION = 0.8
# With no horizon, regret is least if a plant explores for this multiple of its steps so far.
_FORESIGHT = 3
# A standing fleet outlives its members, so each peer stands for at least this many steps to come.
_SUCCESSORS = 30_000


class Future(NamedTuple):
    """The steps that information will serve: this plant's, and each of its peers'."""

    own: int
    peers: int

    @staticmethod
    def without_horizon(ahead: int) -> "Future":
        return Future(_FORESIGHT * ahead, max(ahead, _SUCCESSORS))


def wanted_dither(
    belief: Posterior,
    outlook: Outlook,
    gram: Array,
    inflation: float,
    gain: Array,
    refused: Array,
    steps: int,
    future: Future,
) -> Array:
    """Under a fixed gain the loop A + B K is learnt for free; only dither tells A from B.

    In units where a unit of dither costs 1, let J be the information on B along some direction,
    and let m peers add as much as this plant does. Adding e costs e + h · remaining / (J + m e/φ),
    which is least at J + m e/φ = √(h · remaining · m/φ). m · remaining is all their future.
    """
    root = np.linalg.cholesky(outlook.input_weight)
    hidden = lqr.hidden_directions(gain) @ root
    known, axes = np.linalg.eigh(symmetric(hidden.mT @ np.linalg.solve(belief.covariance, hidden)))
    hidden = hidden @ axes
    own = np.abs((hidden * (gram @ hidden)).sum(axis=1))
    peers = _peers(belief, hidden @ hidden.mT, own.sum(axis=1) / inflation)[:, None] / inflation

    served = future.own * peers + (future.peers - future.own) * (peers - 1 / inflation)
    goal = _AMBITION * np.sqrt(np.abs(outlook.sensitivity[:, None] * served))
    wanted = np.clip((goal - known) / peers, _PERSISTENCE * refused[:, None] * own, _GROWTH * own)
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
