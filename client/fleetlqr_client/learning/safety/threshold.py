"""Where the guard trips: equation (13) of docs/equations.md. Axis 0 counts plants."""

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, inner
from fleetlqr_client.learning.belief.posterior import Posterior
from fleetlqr_client.learning.planning.prospect import Prospect
from fleetlqr_client.learning.safety.ledger import BASELINE, Ledger

# The guard trips when the level is _GUARD + _GUARD_GROWTH · ln²(steps) times its usual value:
# a longer wait for the next review has higher peaks by chance, and a false alarm there costs more.
_GUARD = 8.0
_GUARD_GROWTH = 0.45
# A model's word for what is usual counts up to this multiple of K0's measured cost.
_CREDIT = 12.0


def blind_guard(stage: Array, ledger: Ledger, steps: int) -> Array:
    """With no model, the level is the stage cost. Before any measurement there is no guard."""
    usual = ledger.reading.plain[:, BASELINE] * _leeway(steps)
    result: Array = stage / np.where(usual > 0, usual, np.inf)[:, None, None]
    return result


def guard(
    belief: Posterior, prospect: Prospect, dither: Array, seen: Array, ledger: Ledger, steps: int
) -> Array:
    """The cost-to-go gives early warning, and the stage cost needs no model. Each counts against
    the larger of what the model predicts and what was `seen`: Σ s sᵀ over K0's steps."""
    reading = ledger.reading
    plain, settled, variance = (part[:, BASELINE] for part in reading[1:])
    credit = np.where(plain > 0, np.maximum(_CREDIT * plain, settled - np.sqrt(variance)), np.inf)
    predicted = prospect.stirred(belief, dither, belief.noise)
    predicted = predicted * np.minimum(1, credit / (prospect.cost + TINY))[:, None, None]
    # Per step, and without the share that dither has added.
    gross = inner(ledger.yardstick.plain, ledger.moments[:, BASELINE])
    seen = seen * (plain / (gross + TINY))[:, None, None]

    def scaled(weight: Array) -> Array:
        usual = np.maximum(inner(weight, predicted), inner(weight, seen))
        result: Array = weight / (usual + TINY)[:, None, None]
        return result

    result: Array = (scaled(prospect.P) + scaled(prospect.stage)) / (2 * _leeway(steps))
    return result


def _leeway(steps: int) -> float:
    return float(_GUARD + _GUARD_GROWTH * np.log(steps) ** 2)
