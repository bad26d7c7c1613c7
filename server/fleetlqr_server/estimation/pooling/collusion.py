"""Finding members that each look ordinary, but lean the same way together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fleetlqr.maths.arrays import MEDIAN_OF_NORMAL, TINY, Array, from_spectrum, median
from fleetlqr_server.estimation.pooling.mixture import Metric, Mixture

# The variance along the main axis may be this multiple of what chance gives before it counts.
_CHANCE = 0.9
# Members this many robust deviations from the median along that axis lose half their share.
_LEANING = 2.0
_PASSES = 3
# A satellite has less than this share of its neighbour's members, who lie within so many cutoffs.
_SATELLITE_SHARE = 0.7
_REACH = 4.0


def whitened_pulls(metric: Metric, centre: Array, root: Array) -> Array:
    """Each report's pull on the centre, as a vector that is about standard normal if honest.

    `root` is a square root of the variance of a member's pull.
    """
    pulls = (metric.reports.fits - centre) @ metric.weights
    result: Array = pulls.reshape(-1, len(root)) @ np.linalg.inv(root).T
    return result.reshape(len(pulls), -1)


def evened(pulls: Array, members: Array | slice = slice(None)) -> Array:
    """The pulls (reports, x, z), evened out in any blend of states in which most are loud.

    Reports give each state's noise alone. Noise that states share would pass for a common lean.
    """
    own = pulls[members] / (np.linalg.norm(pulls[members], axis=2, keepdims=True) + TINY)
    variances, blends = np.linalg.eigh(median(own @ own.mT))
    chance = (1 + np.sqrt(pulls.shape[1] / own[:, 0].size)) ** 4
    result: Array = (
        from_spectrum(np.where(variances > chance, variances, 1) ** -0.5, blends) @ pulls
    )
    return result


def main_axis(points: Array) -> Array:
    """The unit vector along which the rows vary most about zero."""
    if len(points) < points.shape[1]:
        axis = np.linalg.eigh(points @ points.T).eigenvectors[:, -1] @ points
    else:
        axis = np.linalg.eigh(points.T @ points).eigenvectors[:, -1]
    result: Array = axis / (np.linalg.norm(axis) + 1e-300) * np.copysign(1, axis.sum())
    return result


def centrality(values: Array, far: float, among: Array | slice = slice(None)) -> Array:
    """Near 1 for values in the bulk, and a half for those `far` robust deviations from it.

    Their errors alone give the values a deviation of 1, so no smaller one is believed.
    """
    bulk = values[among]
    away = np.abs(values - median(bulk)) / (far * np.maximum(robust_deviation(bulk), 1))
    result: Array = 1 / (1 + np.minimum(away, 1e6) ** 6)
    return result


def robust_deviation(values: Array) -> Array:
    """A standard deviation by the median absolute deviation, along axis 0."""
    return median(np.abs(values - median(values))) / MEDIAN_OF_NORMAL


def without_colluders(metric: Metric, shares: Array, inputs: int) -> tuple[Array, Array]:
    """A cluster's shares after the filter, and the variance of the bias that may be left.

    Equation (18) of equations.md. A lie pays only in the directions that a closed loop hides,
    one for each input. Among those few, chance explains less, so they are looked at again.
    """
    cluster, anywhere = _filtered(_Cluster(metric, shares), len(metric.spread))
    cluster, hidden = _filtered(cluster, inputs)
    return cluster.shares, (anywhere.T @ anywhere + hidden.T @ hidden) / len(hidden)


@dataclass(frozen=True)
class _Cluster:
    """Both looks work from the same pulls, for as long as the shares stay."""

    metric: Metric
    shares: Array

    @cached_property
    def pulls(self) -> tuple[Array, Array]:
        """Whitened, with the worst known direction first; and each direction as a model's shift."""
        metric, shares = self.metric, self.shares / self.shares.sum()
        root = np.linalg.cholesky(metric.variance(shares))
        axes, sizes, shifts = np.linalg.svd(root.T @ np.linalg.inv(metric.information(shares)))
        pulls = whitened_pulls(metric, metric.means(shares), root @ axes)
        return evened(pulls.reshape(metric.reports.fits.shape), shares > shares.max() / 2), sizes[
            :, None
        ] * shifts


def _filtered(cluster: _Cluster, directions: int) -> tuple[_Cluster, Array]:
    """The filtered cluster, and the first excess as a shift of the model, in the worst known
    directions.

    A group can only move the mean by adding variance along the direction in which it pulls. So
    while the main axis has more variance than chance explains, its far end is turned down.
    """
    reports, states, regressors = cluster.metric.reports.fits.shape
    excess = np.zeros((states, regressors))
    for _ in range(_PASSES):
        shares = cluster.shares
        count, inside = shares.sum(), shares > 0.01
        if count < 4:
            break
        pulls, shifts = cluster.pulls
        pulls = pulls[:, :, :directions].reshape(reports, -1)
        axis = main_axis(pulls[inside] * np.sqrt(shares[inside, None]))
        along = pulls @ axis
        variance = shares @ along**2 / count
        chance = _CHANCE * (1 + np.sqrt(len(axis) / count)) ** 2
        if variance <= chance:
            break
        if not excess.any():
            excess = np.sqrt(variance - chance) * axis.reshape(states, -1) @ shifts[:directions]
        kept = centrality(along, _LEANING, among=shares > shares.max() / 2)
        cluster = _Cluster(cluster.metric, shares * kept)
    return cluster, excess


def satellites(mixture: Mixture) -> Array:
    """Which clusters lie among the members of a much larger one. Clients are not offered those.

    Liars who gather near an honest client's fit seem to confirm its error, and it would trust them.
    A cluster that has drawn no such client is left, or liars could hide it by swelling another.
    """
    sizes, reach = mixture.shares.sum(axis=1), mixture.reach
    # Entry (i, j): whether a report that is nearest to centre i also fits centre j.
    nearest = mixture.labels == np.arange(len(sizes))[:, None]
    drawn = nearest @ (mixture.distances < mixture.metric.cutoff).T
    # By the errors of either: a vague report is drawn from further away than the rest would be.
    near = drawn & (np.minimum(reach, reach.T) < _REACH * mixture.metric.cutoff)
    # Members that agree far better than chance allows are copies, and vouch for nothing.
    genuine = reach.diagonal() > mixture.metric.size / 2
    return np.asarray((near & genuine & (sizes[:, None] < _SATELLITE_SHARE * sizes)).any(axis=1))
