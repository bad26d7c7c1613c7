"""Noticing that a plant has become another kind that the fleet knows: equation (4).

A known alternative takes far fewer rows to show than an unknown one. This is Page's test of each
cluster's model against the plant's own.
"""

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, definite, diagonal_matrix
from fleetlqr.maths.misfit import LINEARITY
from fleetlqr.maths.regression import Fit
from fleetlqr.protocol.messages import Clusters
from fleetlqr_client.learning.belief.posterior import SMALLEST_CLUSTER
from fleetlqr_client.learning.belief.structure import CORRELATION_FLOOR
from fleetlqr_client.learning.intake.rows import Rows, detrended

# The log of the likelihood ratio that counts: chance takes over e to this power rows to reach it.
_DECISIVE = 12.0
# One row adds this much at most, since noise has heavier tails than the normal law's.
_MOST_A_ROW = 1.0
# Each row must add this much besides: two kinds differ by more than two fits of one do.
_MATERIAL = 0.005
# A cluster is another kind once the plant's earlier rows have put it this far behind.
_OTHER = 2 * _DECISIVE


class Recognition:
    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        # By cluster: its lead since the likeliest onset, the rows since, and its lag before.
        self._scores = np.zeros((3, 0))

    def since_onset(
        self, rows: Rows, fit: Fit, estimate: Array, clusters: Clusters, misfit: float
    ) -> int:
        """For how many rows, these included, another kind has explained them better than
        `estimate`; 0 until that is decisive."""
        models, known = clusters.models, np.array(clusters.members) >= SMALLEST_CLUSTER
        if known.sum() < 2 or np.isnan(estimate).any():
            return 0
        scores = self._scores[:, : len(models)]
        lead, length, lag = np.pad(scores, ((0, 0), (0, len(models) - scores.shape[1])))
        errors = rows.targets - rows.regressors @ np.concatenate([estimate[None], models]).mT
        errors = detrended(errors)
        squares = np.vecdot(errors @ _whitener(rows, fit), errors)
        gains = np.clip((squares[0] - squares[1:]) / 2, -_MOST_A_ROW, _MOST_A_ROW) / misfit
        leads = lead[:, None] + np.cumsum(gains - _MATERIAL, axis=1)
        lowest = np.minimum(leads.min(axis=1), 0)
        length = np.where(lowest < 0, leads[:, ::-1].argmin(axis=1), length + rows.steps)
        lead, lag = leads[:, -1] - lowest, lag - lowest - _MATERIAL * rows.steps
        self._scores = np.array([lead, length, lag])
        lead *= known & (lag > _OTHER)
        return int(length[lead.argmax()]) if lead.max() > _DECISIVE else 0


def _whitener(rows: Rows, fit: Fit) -> Array:
    """The inverse of the noise's covariance, with the floors that any test of a model has."""
    steps = rows.targets - rows.regressors[:, : rows.targets.shape[1]]
    floor = CORRELATION_FLOOR * fit.noise[0] + LINEARITY * np.square(steps).mean(axis=0) + TINY
    return np.linalg.inv(definite(fit.unexplained[0] / fit.freedom[0] + diagonal_matrix(floor)))
