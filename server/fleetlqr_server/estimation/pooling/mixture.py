"""A Gaussian mixture with room for outliers, fitted to the reports for a given spread."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fleetlqr.maths.arrays import (
    TINY,
    Array,
    chi_square_quantile,
    definite,
    diagonal,
    inner,
    median,
)
from fleetlqr_server.estimation.pooling.claims import Reports

# A report is an outlier beyond this many standard normal deviations of its χ² distance.
OUTLYING = 3.3
# One this many deviations closer than the typical report counts half towards the spread.
_TOO_CLOSE = 2.0
# A cluster must raise the log-likelihood by this share of its price under BIC.
_CLUSTER_PRICE = 0.8
_PASSES = 4
_TIE = 0.01


class Metric:
    """Distances and weighted means. Centres are (..., clusters, states, regressors)."""

    def __init__(self, reports: Reports, floors: Array, spread: Array) -> None:
        self.reports, self.floors, self.spread = reports, floors, spread
        count, states, regressors = reports.fits.shape
        self.size = states * regressors
        self.cutoff = chi_square_quantile(self.size, OUTLYING)
        self.covariances = reports.errors + np.diag(spread)
        self.precisions = np.linalg.inv(self.covariances)
        self.weights = np.linalg.inv(self.covariances + floors)
        self.log_volume = states * np.linalg.slogdet(self.covariances).logabsdet.sum()
        # What BIC asks of the log-likelihood, for one more centre or direction.
        self.price = (self.size + 1) / 2 * np.log(max(count, 20))
        pulled = reports.fits @ self.precisions
        self._own = inner(pulled, reports.fits)
        flat = [-2 * pulled.reshape(count, -1), self.precisions.reshape(count, -1)]
        self._coefficients = np.concatenate(flat, axis=1).T
        self._weighted_fits = (reports.fits @ self.weights).reshape(count, -1)

    def distances(self, centres: Array) -> Array:
        """Squared Mahalanobis distances, (..., clusters, reports)."""
        lead = centres.shape[:-2]
        terms = [centres.reshape(*lead, -1), (centres.mT @ centres).reshape(*lead, -1)]
        result: Array = np.abs(np.concatenate(terms, axis=-1) @ self._coefficients + self._own)
        return result

    def information(self, shares: Array) -> Array:
        count, regressors, _ = self.weights.shape
        total: Array = shares @ self.weights.reshape(count, -1)
        return total.reshape(*shares.shape[:-1], regressors, regressors)

    def variance(self, shares: Array) -> Array:
        """The covariance of a row of the summed pulls, were all reports honest."""
        total: Array = shares @ self.pull_covariances.reshape(len(self.weights), -1)
        return definite(total.reshape(*shares.shape[:-1], *self.weights.shape[1:]))

    @cached_property
    def pull_covariances(self) -> Array:
        result: Array = self.weights @ self.covariances @ self.weights
        return result

    def means(self, shares: Array) -> Array:
        """Information-weighted means, for shares of shape (..., clusters, reports)."""
        total = (shares @ self._weighted_fits).reshape(*shares.shape[:-1], -1, len(self.spread))
        result: Array = total @ np.linalg.inv(self.information(shares))
        return result


@dataclass(frozen=True)
class Mixture:
    metric: Metric
    centres: Array
    shares: Array  # (clusters, reports): how likely each is to be an ordinary member of each
    labels: Array  # each report's nearest cluster, even if it is an outlier there
    log_likelihood: float = -np.inf
    directions: tuple[Array, ...] = ()  # by cluster, each (rank, x, z); or none at all

    @property
    def ranks(self) -> Array:
        return np.array([len(own) for own in self.directions] or [0] * len(self.centres))

    @cached_property
    def distances(self) -> Array:
        """Of the reports from the centres: (clusters, reports)."""
        return self.metric.distances(self.centres)

    @property
    def reach(self) -> Array:
        """Entry (j, i): the mean distance of cluster i's members from centre j."""
        result: Array = self.distances @ (self.shares / self.shares.sum(axis=1, keepdims=True)).T
        return result

    @property
    def worth(self) -> float:
        terms = _CLUSTER_PRICE * len(self.centres) + self.ranks.sum()
        return float(self.log_likelihood - self.metric.price * terms)


def best_mixture(metric: Metric, starts: Array, passes: int = _PASSES) -> Mixture:
    """Run expectation-maximisation from several starts (axis 0) at once, and keep the best."""
    centres, sizes = starts, np.full((*starts.shape[:2], 1), 1 / starts.shape[1])
    for _ in range(passes):
        shares = _shares(metric, metric.distances(centres), sizes)
        mass = shares.sum(axis=-1, keepdims=True)
        sizes = (mass + 1) / (mass + 1).sum(axis=1, keepdims=True)
        centres = metric.means(shares / mass)
    distances = metric.distances(centres)
    shares, scores = membership(metric, distances, sizes)
    # The same clustering under other labels ties, and round-off must not decide between them.
    best = int((scores > scores.max() - _TIE).argmax())
    return Mixture(
        metric, centres[best], shares[best], distances[best].argmin(axis=0), float(scores[best])
    )


def membership(metric: Metric, distances: Array, sizes: Array) -> tuple[Array, Array]:
    """The shares and the log-likelihood, for each mixture along axis 0."""
    density = (sizes * _kernel(distances, metric.cutoff)).sum(axis=1) + 1 / distances.shape[1]
    return _shares(metric, distances, sizes), np.log(density).sum(axis=1) - metric.log_volume / 2


def _kernel(distances: Array, cutoff: float) -> Array:
    """The density relative to an outlier's, which is that at the cutoff."""
    return np.exp(np.clip((cutoff - distances) / 2, -200, 600))


def _shares(metric: Metric, distances: Array, sizes: Array) -> Array:
    # While the fit is poor, distances count relative to the median one, or all would be outliers.
    misfit = np.maximum(1, median(distances.min(axis=1).T) / metric.size)
    density = sizes * _kernel(distances / misfit[:, None, None], metric.cutoff)
    result: Array = density / (density.sum(axis=1, keepdims=True) + 1 / distances.shape[1])
    return result


def with_fitted_spread(mixture: Mixture) -> Mixture:
    metric = Metric(mixture.metric.reports, mixture.metric.floors, fitted_spread(mixture))
    return best_mixture(metric, mixture.centres[None], passes=2)


def fitted_spread(mixture: Mixture) -> Array:
    """The spread after one step of Fisher scoring, kept non-negative: equation (17)."""
    from scipy.optimize import nnls

    metric, labels = mixture.metric, mixture.labels
    members = mixture.shares.sum(axis=1)[labels]
    offsets = metric.reports.fits - mixture.centres[labels]
    counted = mixture.shares.sum(axis=0) * (members > 1.5) * _independence(metric, offsets)
    states = mixture.centres.shape[1]
    # A centre and its directions lie closer to their own members than the truth does.
    ranks = mixture.ranks[labels]
    unbiased = (members / np.maximum(members - 1 - ranks, 0.5) / (1 - ranks / metric.size))[:, None]
    seen = unbiased * np.square(offsets @ metric.weights).sum(axis=1)
    slope = counted @ (seen - states * diagonal(metric.pull_covariances))
    curvature = states * np.tensordot(counted, metric.weights**2, 1)
    spread = metric.spread
    if counted.sum() > 1:
        scale = np.sqrt(diagonal(curvature))
        root = np.linalg.cholesky(definite(curvature / np.outer(scale, scale)))
        target = root.T @ (scale * spread) + np.linalg.solve(root, slope / scale)
        spread = nnls(root.T, target, maxiter=100 * len(scale))[0] / scale
    return spread


def _independence(metric: Metric, offsets: Array) -> Array:
    """Near 0 for reports that lie closer to their centre than chance allows, and else near 1.

    Liars who all report the centre would hide the spread, and unlike plants would trust it.
    """
    distances = np.abs(inner(offsets @ metric.precisions, offsets)) + TINY
    least = max(chi_square_quantile(metric.size, -_TOO_CLOSE), 0) / metric.size * median(distances)
    result: Array = 1 / (1 + (least / np.maximum(distances, least / 1e6)) ** 6)
    return result
