"""From reports to clusters: a mixture of factor analysers, with a robust filter."""

from typing import NamedTuple

import numpy as np

from fleetlqr.maths.arrays import Array, inner, outer, symmetric
from fleetlqr.protocol import limits
from fleetlqr.protocol.messages import Clusters, Prior, stacked_directions
from fleetlqr_server.estimation.pooling.claims import Reports, error_floors
from fleetlqr_server.estimation.pooling.collusion import satellites, without_colluders
from fleetlqr_server.estimation.pooling.mixture import Metric, Mixture, fitted_spread
from fleetlqr_server.estimation.pooling.search import find_clusters, merge_clusters

# How unlike a client counts as, in a cluster beyond the number that is expected.
_SPARE_CLUSTER = 0.75


class Options(NamedTuple):
    kinds: int | None = None  # how many are expected; spare clusters may come on top
    hidden: int = 0  # the directions that a closed loop hides from the filter; 0 for no filter
    growing: bool = False  # whether members join over time
    most: int = limits.CLUSTERS  # with the spare ones
    bottom_up: bool = False  # for honest reports: clusters of one count, and none is spare
    labels: Array | None = None  # each report's cluster, where that is known


class Pooled(NamedTuple):
    clusters: Clusters
    labels: Array
    unlike: Array  # from 0 to 1: how far each report is from all the clusters
    weights: Array  # each report's share in its cluster's model
    kinds: Array  # the clusters that are not spare
    distances: Array  # (clusters, reports)


def pool(
    reports: Reports, previous: Clusters, options: Options, rng: np.random.Generator
) -> Pooled:
    # 1. Start from the previous clusters and their spread, and cap each report's weight.
    centres = reports.scaled(previous.models)
    labels = reports.nearest(centres) if len(centres) else np.zeros(len(reports.fits), dtype=int)
    spread = np.zeros(len(reports.excitation))
    if previous.prior is not None:
        spread = previous.prior.whole_spread * reports.excitation**2
    metric = Metric(reports, error_floors(reports.errors, labels), spread)

    # 2. Fit the mixture: its clusters, their directions and the residual spread.
    if options.labels is not None:
        mixture = _labelled(metric, options.labels)
    elif options.bottom_up:
        mixture = merge_clusters(metric, options.kinds)
    else:
        fewest, most = options.kinds or 1, options.most
        mixture = find_clusters(metric, centres, fewest, most, rng, growing=options.growing)
    metric = mixture.metric
    if not np.array_equal(mixture.labels, labels):
        metric = Metric(metric.reports, error_floors(reports.errors, mixture.labels), metric.spread)

    # 3. Turn down the members that lean the same way together.
    shares = mixture.shares.copy()
    bias = np.zeros((len(shares), *metric.weights.shape[1:]))
    if options.hidden:
        for cluster, own in enumerate(mixture.shares):
            shares[cluster], bias[cluster] = without_colluders(metric, own, options.hidden)

    # 4. Each model is its members' weighted mean, and its uncertainty the sandwich covariance.
    inverse = np.linalg.inv(metric.information(shares))
    uncertainty = symmetric(inverse @ metric.variance(shares) @ inverse)
    # Each direction is as uncertain as the centre, and a member has about one unit of each.
    uncertainty = uncertainty * (1 + mixture.ranks[:, None, None]) + bias
    prior = Prior(
        uncertainty / outer(reports.excitation),
        metric.spread / reports.excitation**2,
        reports.noise,
        stacked_directions([reports.units * own for own in mixture.directions]),
    )
    members = np.rint(shares.sum(axis=1)).astype(int) * ~satellites(mixture)
    clusters = Clusters(reports.unscaled(metric.means(shares)), tuple(members.tolist()), prior)

    # 5. Label each report, and say how unlike the others it is.
    distances = mixture.distances
    kinds = _kinds(mixture, distances, options.kinds)
    labels, spare = _assigned(mixture, distances, kinds)
    unlike = np.clip(1 - shares.sum(axis=0), _SPARE_CLUSTER * spare, 1)
    # A weight is a matrix, which the mean of its eigenvalues stands for.
    weights = shares * inner(inverse[:, None], metric.weights) / len(spread)
    return Pooled(clusters, labels, unlike, weights[labels, range(len(labels))], kinds, distances)


def _labelled(metric: Metric, known: Array) -> Mixture:
    kinds, labels = np.unique(known, return_inverse=True)
    shares = np.eye(len(kinds))[:, labels]
    for _ in range(2):
        mixture = Mixture(metric, metric.means(shares), shares, labels)
        metric = Metric(metric.reports, metric.floors, fitted_spread(mixture))
    return Mixture(metric, metric.means(shares), shares, labels)


def _kinds(mixture: Mixture, distances: Array, count: int | None) -> Array:
    """The clusters that stand for the fleet's kinds: each in turn fits most of those left."""
    fitting, sizes = distances < mixture.metric.cutoff, mixture.shares.sum(axis=1)
    order = np.argsort(-sizes)
    if count is None:
        # The clusters that nobody vouches for are those of one member.
        return order[: max(1, (sizes > 1.5).sum())]
    chosen: list[int] = []
    for _ in order[:count]:
        gains = (fitting & ~fitting[chosen].any(axis=0)).sum(axis=1)
        gains[chosen] = -1
        chosen.append(order[gains[order].argmax()])
    return np.array(chosen)


def _assigned(mixture: Mixture, distances: Array, kinds: Array) -> tuple[Array, Array]:
    """Each report's label, and whether that is a spare cluster. Those take who fits no kind."""
    own = mixture.labels
    fits, spare = (distances[kinds] < mixture.metric.cutoff).any(axis=0), ~np.isin(own, kinds)
    # A spare cluster whose members mostly fit a kind is a part that liars split off.
    fits |= (2 * np.bincount(own, fits) > np.bincount(own))[own]
    return np.where(spare & fits, kinds[distances[kinds].argmin(axis=0)], own), spare & ~fits
