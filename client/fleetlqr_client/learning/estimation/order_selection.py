"""How many lags the data supports, and planning with no more: equation (6) of equations.md."""

from dataclasses import replace

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, diagonal, diagonal_matrix, inner
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr_client.learning.estimation.posterior import Posterior
from fleetlqr_client.learning.estimation.structure import CORRELATION_FLOOR
from fleetlqr_client.learning.policy import Task


class ReducedModel:
    """The posterior for the commanded inputs, given that only the lags which have shown
    themselves act.

    Its covariance allows for one lag more, since a model with too few is sure and wrong; and for
    at least `fewest`, so that the gain in force can be judged by it.
    """

    def __init__(self, belief: Posterior, task: Task, fewest: int) -> None:
        self._full = full = task.dimensions
        self._lags = _supported_lags(belief, full, task.tuning.lag_price)
        lags = min(max(self._lags + 1, fewest), full.lags)
        self.layout = Dimensions(full.states, len(task.R), lags)
        self.kept = task.commanded(lags)  # of z
        self.past = self.kept[: self.layout.size]  # of s
        self.Q = np.pad(task.Q, (0, self.layout.size - full.states))  # the past costs nothing
        self.estimate = belief.mean  # Θ in the full layout
        if self.layout != full or self._lags < lags:
            self.estimate, _ = _given_zero(belief, _dropped(full, self._lags))
            _, covariance = _given_zero(belief, _dropped(full, lags))
            belief = replace(belief, mean=self.estimate, covariance=covariance).marginal(self.kept)
        self.belief = belief.completed(self.layout)

    def of_regressors(self, matrices: Array) -> Array:
        return matrices[:, self.kept[:, None], self.kept]

    def trimmed(self, gains: Array) -> Array:
        """Without the round-off that a design leaves on lags which do not act."""
        result: Array = gains * np.isin(np.arange(self.layout.size), self.layout.within(self._lags))
        return result

    def widened(self, gains: Array) -> Array:
        """With a column for each entry of the full lagged state."""
        result = np.zeros((*gains.shape[:-1], self._full.size))
        result[..., self.past] = gains
        return result


def _supported_lags(belief: Posterior, dimensions: Dimensions, price: float) -> int:
    """The number of lags with the best penalised fit, over the whole stack."""
    if not dimensions.lags:
        return 0
    floor = CORRELATION_FLOOR * diagonal(belief.noise) + TINY
    whitener = np.linalg.inv(belief.noise + diagonal_matrix(floor))
    channels = np.maximum(inner(whitener, belief.noise), 1)

    def loss(lags: int) -> float:
        dropped = _dropped(dimensions, lags)
        tail = belief.mean[:, :, dropped]
        solved = np.linalg.solve(belief.covariance[:, dropped[:, None], dropped], tail.mT)
        chi_square = inner(whitener, tail @ solved) / belief.doubt
        return float((chi_square - price * channels * len(dropped)).sum())

    return min(range(dimensions.lags + 1), key=loss)


def _dropped(dimensions: Dimensions, lags: int) -> Array:
    return np.delete(np.arange(dimensions.regressors), dimensions.within(lags))


def _given_zero(belief: Posterior, dropped: Array) -> tuple[Array, Array]:
    """The Gaussian's mean and covariance, conditioned on these columns being zero."""
    covariance = belief.covariance
    link = np.linalg.solve(covariance[:, dropped[:, None], dropped], covariance[:, dropped])
    mean = belief.mean - belief.mean[:, :, dropped] @ link
    mean[:, :, dropped] = 0
    return mean, covariance - covariance[:, :, dropped] @ link
