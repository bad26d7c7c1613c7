"""How much dither a plant has been measured to bear: equation (12) of docs/equations.md."""

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, diagonal, inner
from fleetlqr.maths.regression import Fit
from fleetlqr_client.learning.belief.posterior import Posterior
from fleetlqr_client.learning.control import Span, Task
from fleetlqr_client.learning.planning.prospect import Prospect
from fleetlqr_client.learning.safety.ledger import BASELINE, EXPLORED, Ledger

# Before there is a model, the dither costs this share of what K0's own movements of the input do,
# and less in a model with more regressors than the second number, which needs it for longer;
_BLIND, _BLIND_REGRESSORS = 0.5, 12
# or, under a K0 that hardly moves it, this share of the whole cost.
_FAINTEST = 1e-3
# A step of exploration costs at most this multiple of what the plant pays anyway.
_CAP = 3.0
# A short measurement of a slow plant falls short of its cost. It may be raised to this share of
# the ledger's settled figure, but by no more than the second factor.
_SETTLED, _MOST_RAISED = 0.7, 6.0
# Until a gain is proven, on a model that fits, exploring may cost this share of what K0 would
# over the rest of the run.
_BUDGET = 0.035
# Exploring is blamed for what it was seen to add, up to this multiple of its predicted price,
# times the model's misfit.
_BLAME = 8.0
# This many standard deviations of what the dither does to a state fit within its limits.
_ROOM = 8.0
# An input has not been tried if the other regressors explain all but this share of it.
_UNTRIED = 1e-9


def blind_dither(ledger: Ledger, task: Task) -> Array:
    """The plant is known to bear what K0 does to it."""
    states, moments = len(task.Q), ledger.moments[:, BASELINE]
    moments = moments / np.maximum(ledger.steps[:, BASELINE], 1)[:, None, None]
    mean = moments[:, :states, -1:]
    effort = inner(task.K0.mT @ task.R @ task.K0, moments[:, :states, :states] - mean @ mean.mT)
    cost = np.clip(ledger.reading.plain[:, BASELINE], 0, ledger.ceiling)
    level = np.clip(
        _BLIND * min(1, _BLIND_REGRESSORS / task.dimensions.regressors) * effort,
        _FAINTEST * cost,
        _BLIND * cost,
    )
    shape = np.linalg.inv(np.linalg.cholesky(task.R)).T
    result: Array = np.sqrt(level / len(task.R))[:, None, None] * shape
    return result


def untried(fit: Fit, task: Task) -> Array:
    """Whether some input has yet to move by itself. Information cannot grow by shares from none."""
    inputs = slice(-len(task.R), None)
    energy, variance = diagonal(fit.gram)[:, inputs], diagonal(fit.covariance)[:, inputs]
    allowed = np.broadcast_to(task.max_dither, len(task.R)) > 0
    return np.asarray(
        ((energy <= TINY) | (energy * variance * _UNTRIED > 1))[:, allowed].any(axis=1)
    )


def take_stock(ledger: Ledger) -> None:
    """Bring the bound on K0's cost, and the blame for exploring, up to date."""
    ledger.limit(_MOST_RAISED)
    # A model may underrate the price, so what exploring was seen to add counts as well.
    seen = inner(ledger.yardstick.plain, ledger.moments[:, EXPLORED])
    seen -= ledger.steps[:, EXPLORED] * _measured(ledger)
    seen = np.minimum(seen, _BLAME * ledger.misfit * _predicted(ledger))
    # Under a suspect model the blame stays. K0's figure may have been raised by what exploring
    # left behind, and would clear it.
    ledger.blamed = np.maximum(seen, ledger.blamed * ledger.suspect)


def _measured(ledger: Ledger) -> Array:
    steps, plain, settled, _ = (part[:, BASELINE] for part in ledger.reading)
    return np.where(steps > 0, np.clip(_SETTLED * settled, plain, _MOST_RAISED * plain), 0)


def _predicted(ledger: Ledger) -> Array:
    return inner(ledger.yardstick.price[:, BASELINE], ledger.spent)


def affordable(
    dither: Array, belief: Posterior, prospect: Prospect, ledger: Ledger, span: Span
) -> Array:
    """Scaled down until its price is within the cap, and within what is left of the budget."""
    measured, spent = _measured(ledger), np.maximum(ledger.blamed, _predicted(ledger))
    left = _BUDGET * span.remaining * measured / np.sqrt(ledger.misfit) - spent
    allowance = _CAP * np.min([prospect.cost, measured, ledger.ceiling], axis=0)
    careful = np.clip(left / (2 * span.steps), 0, allowance) / np.sqrt(ledger.misfit)
    allowance = np.where(ledger.proven & ~ledger.suspect, allowance, careful)

    size, covariance = prospect.gain.shape[2], dither @ dither.mT
    price = inner(prospect.price, covariance)
    # B may be larger than it looks: its uncertainty counts towards the price.
    price += prospect.cost * inner(belief.covariance[:, size:, size:], covariance)
    result: Array = dither * np.sqrt(np.minimum(allowance / (price + TINY), 1))[:, None, None]
    return result


def within_room(dither: Array, belief: Posterior, prospect: Prospect, task: Task) -> Array:
    """Scaled down until the movement that it causes keeps well inside the state's limits."""
    if np.isinf(task.room).all():
        return dither
    variances = diagonal(prospect.stirred(belief, dither))[:, : len(task.Q)]
    share = (_ROOM * np.sqrt(np.abs(variances)) / (task.room + TINY)).max(axis=1)
    result: Array = dither / np.maximum(share, 1)[:, None, None]
    return result


def within_bounds(dither: Array, task: Task) -> Array:
    """Two standard deviations of each input's dither fit within `max_dither`."""
    deviations = np.sqrt(diagonal(dither @ dither.mT))
    result: Array = dither * np.minimum(1, task.max_dither / (2 * deviations + TINY))[:, :, None]
    return result
