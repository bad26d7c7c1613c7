"""The weights by which a ledger turns its rows into costs: equation (9) of docs/equations.md."""

import numpy as np

from fleetlqr.maths.arrays import Array, inner
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.maths.regression import Fit
from fleetlqr_client.learning.belief.shortening import Shortening
from fleetlqr_client.learning.control import Task
from fleetlqr_client.learning.planning.prospect import Prospect
from fleetlqr_client.learning.safety.ledger import Yardstick

# What a transient would have cost under K0 is known to this share of it at best.
_LEAST_ERROR = 0.05


def yardstick(
    short: Shortening,
    task: Task,
    fit: Fit,
    under_K0: Prospect,
    under_gain: Prospect,
    aim: Array,
    dimensions: Dimensions,
) -> Yardstick:
    """For rows of the full `dimensions`, which are also those of `aim`.

    K0's cost-to-go is taken as sᵀ P s even under a load. That is never negative, so no model,
    however wrong, can credit a gain with more than the transients that it was handed.
    """
    belief, (states, regressors) = short.belief, dimensions.model
    picks = np.eye(regressors + states + 1)
    now, effort = picks[short.past], picks[dimensions.size : regressors]
    following = picks[np.r_[regressors : regressors + states, dimensions.copied][short.past]]
    input_cost = effort.T @ task.R @ effort
    plain = np.tile(now.T @ task.Q @ now + input_cost, (len(aim), 1, 1))
    gradient, shaken = under_K0.P @ following, under_K0.P @ belief.noise
    variance = 4 * gradient.mT @ belief.noise @ gradient
    variance[:, -1, -1] += 2 * inner(shaken, shaken.mT)
    return Yardstick(
        plain,
        plain + following.T @ gradient - now.T @ under_K0.P @ now,
        variance,
        fit.constant[:, None, None] * input_cost,
        np.stack([under_K0.price, under_gain.price, under_K0.price], axis=1),
        aim[:, :, :-1],
        np.where(fit.constant, np.nan, under_K0.cost),
        np.clip(under_K0.error(belief), _LEAST_ERROR, 1),
    )
