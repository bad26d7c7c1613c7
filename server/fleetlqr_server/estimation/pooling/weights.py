"""How much each report counts, however much it claims to know."""

import numpy as np

from fleetlqr.maths.arrays import Array, diagonal, median

# Each claimed error covariance is enlarged by this share of its peers' typical one. That bounds a
# weight at five times the typical one; and since a report is judged by the error that it claims,
# the pull that it can exert without being dropped grows by a quarter at most.
CAUTION = 0.25


def error_floors(errors: Array, labels: Array) -> Array:
    """For each report, the covariance to add to its claim: a share of its cluster's typical one."""
    floors = np.empty_like(errors)
    for label in np.unique(labels):
        members = labels == label
        floors[members] = CAUTION * _typical(errors[members])
    return floors


def _typical(errors: Array) -> Array:
    """A mean in which no covariance is larger, overall, than the median one."""
    variances, flat = diagonal(errors), errors.reshape(len(errors), -1)

    def capped_mean(sizes: Array) -> Array:
        shares = np.minimum(1 / len(errors), median(sizes) / len(errors) / sizes)
        return np.asarray(shares @ flat).reshape(errors.shape[1:])

    rough = capped_mean(variances @ (1 / median(variances)))
    return capped_mean(np.abs(flat @ np.linalg.inv(rough).ravel()))
