"""Exploring as much as the rest of the run will repay, and no more. Axis 0 counts plants."""

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import TINY, Array, diagonal, inner, symmetric
from fleetlqr.maths.regression import Sums
from fleetlqr_client.learning.control import Task
from fleetlqr_client.learning.planning.outlook import Outlook
from fleetlqr_client.learning.planning.posterior import Posterior

# Before there is a model: input cost of exploring, as a multiple of the state cost of the noise.
_BLIND = 4.0
# Early estimates of what information is worth are poor, so a stage at most triples what is held,
_GROWTH = 2.0
# and a step of exploration costs at most this multiple of the optimal and the observed cost.
_CAP = 3.0
# While the gate refuses the best gain, information grows by at least this share a stage.
_PERSISTENCE = 0.2
# Changes of gain bring some information for free, so aim a little below the formula.
_AMBITION = 0.8


def blind_dither(sums: Sums, task: Task) -> Array:
    cost = sums.square @ diagonal(task.Q) / np.maximum(sums.samples, 1)
    shape = np.linalg.inv(np.linalg.cholesky(task.R)).T
    result: Array = np.sqrt(_BLIND * cost / len(task.R))[:, None, None] * shape
    return result


def planned_dither(
    belief: Posterior,
    outlook: Outlook,
    sums: Sums,
    task: Task,
    gain: Array,
    steps: int,
    remaining: int,
) -> Array:
    """Under a fixed gain the loop A + B K is learnt for free; only dither tells A from B.

    In units where a unit of dither costs 1, let J be the information on B along some direction,
    and let m peers add as much as this plant does. Adding e costs e + h · remaining / (J + m e),
    which is least at J + m e = √(h · remaining · m).
    """
    states = task.dimensions.states
    root = np.linalg.cholesky(outlook.input_weight)
    hidden = lqr.hidden_directions(gain) @ root
    known, axes = np.linalg.eigh(symmetric(hidden.mT @ np.linalg.solve(belief.covariance, hidden)))
    hidden = hidden @ axes
    own = np.abs((hidden * (sums.gram @ hidden)).sum(axis=1))
    peers = _peers(belief, hidden @ hidden.mT, own.sum(axis=1))[:, None]

    wanted = (_AMBITION * np.sqrt(outlook.sensitivity[:, None] * remaining * peers) - known) / peers
    refused = ~outlook.ok | (gain != outlook.K).any(axis=(1, 2))
    wanted = np.clip(wanted, _PERSISTENCE * refused[:, None] * own, _GROWTH * own)
    dither = np.linalg.solve(root.mT, axes * np.sqrt(wanted / steps)[:, None, :] @ axes.mT)

    covariance, optimum = dither @ dither.mT, outlook.optimal_cost
    # B may be larger than it looks: its uncertainty counts towards the price.
    price = inner(outlook.input_weight, covariance)
    price += optimum * inner(belief.covariance[:, states:, states:], covariance)
    weight = task.Q + task.K0.mT @ task.R @ task.K0
    observed = inner(weight, sums.gram[:, :states, :states]) / sums.samples
    excess = np.maximum(
        price / (_CAP * optimum + TINY), inner(task.R, covariance) / (_CAP * observed + TINY)
    )
    result: Array = dither / np.sqrt(np.maximum(excess, 1))[:, None, None]
    return result


def _peers(belief: Posterior, hidden: Array, own: Array) -> Array:
    """How many plants' exploration counts as this one's: all if they are alike, else fewer."""
    prior, shared = (
        inner(hidden[:, None], np.linalg.inv(part)) for part in (belief.priors, belief.shared)
    )
    passed_on = np.minimum(1, shared / belief.members / (own[:, None] + TINY))
    result: Array = 1 + (belief.weights * (prior / shared * passed_on) ** 2) @ (belief.members - 1)
    return result
