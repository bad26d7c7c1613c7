"""Finding the clusters: the last stage's, or better ones, or more or fewer of them."""

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr_server.estimation.pooling.collusion import main_axis, whitened_pulls
from fleetlqr_server.estimation.pooling.factors import PIECES, with_directions
from fleetlqr_server.estimation.pooling.mixture import (
    Metric,
    Mixture,
    best_mixture,
    with_fitted_spread,
)

_FRESH_STARTS = 6
_NEW_CENTRES = 6
# Merging starts from this many clusters at most, since its cost grows with their cube.
_FIRST_CLUSTERS = 32
# A rival this many prices behind may still win once its spread is refitted.
_LEEWAY = 2.4
# About what the best cut through a continuous family adds to the log-likelihood, for each report.
_CUT = 0.25


def find_clusters(
    metric: Metric,
    previous: Array,
    fewest: int,
    most: int,
    rng: np.random.Generator,
    *,
    growing: bool = False,
) -> Mixture:
    """A `growing` fleet began with too few members to show their kinds, and took the difference
    for spread. Under that spread a split looks useless, so it is refitted in any case."""
    count = len(metric.reports.fits)
    fewest = min(fewest, count)
    most = max(fewest, min(most, count // 2, max(len(previous), fewest) + PIECES))
    starts = _fresh_starts(metric, max(fewest, min(len(previous), most)), rng)
    if len(previous) == starts.shape[1]:
        # Listed first, the old clustering wins ties, and so keeps its labels.
        starts = np.concatenate([previous[None], starts])
    best = with_fitted_spread(best_mixture(metric, starts))
    if not len(previous):
        best = with_fitted_spread(best)
    for proposals, bound, leeway in (
        (_one_more, most, _LEEWAY if growing else 0.4),
        (_one_fewer, fewest, _LEEWAY),
    ):
        while len(best.centres) != bound:
            rival = best_mixture(best.metric, proposals(best, rng))
            # Refitting the spread is dear, and cannot rescue a rival that is far behind.
            if rival.worth > best.worth - leeway * metric.price:
                rival = with_fitted_spread(rival)
            if rival.worth <= best.worth:
                break
            best = rival
    # This search can cut a continuous family wherever suits it best, so each cut pays for that.
    return with_directions(best, fewest, _CUT * count, whole=most == 1)


def merge_clusters(metric: Metric, count: int | None) -> Mixture:
    """Bottom up: reports begin as clusters, which are removed down to `count` or while BIC gains.

    Among few reports a fitted spread would explain any difference, so it stays as it is given.
    """
    fits, chosen = metric.reports.fits, [0]
    # Farthest-first traversal leaves no unlike report without a centre.
    while len(chosen) < min(len(fits), max(_FIRST_CLUSTERS, count or 1)):
        chosen.append(int(metric.distances(fits[chosen]).min(axis=0).argmax()))
    best = best_mixture(metric, fits[chosen][None])
    while len(best.centres) > (count or 1):
        rival = best_mixture(metric, _one_fewer(best))
        if count is None and rival.worth <= best.worth:
            break
        best = rival
    return with_directions(best, count or 1)


def _fresh_starts(metric: Metric, clusters: int, rng: np.random.Generator) -> Array:
    """k-means++ with capped odds, so that a far-off liar is no likelier than a far-off peer."""
    fits = metric.reports.fits
    chosen = [rng.integers(len(fits), size=_FRESH_STARTS)]
    nearest: Array = np.array(np.inf)
    while len(chosen) < clusters:
        nearest = np.minimum(nearest, metric.distances(fits[chosen[-1]]))
        odds = np.minimum(nearest, np.sort(nearest)[:, [2 * len(fits) // 3]]) ** 2
        chosen.append((odds / rng.exponential(size=odds.shape)).argmax(axis=1))
    return fits[np.transpose(chosen)]


def _one_more(mixture: Mixture, rng: np.random.Generator) -> Array:
    """Each cluster split along its main axis, and a new centre at some ill-explained reports."""
    metric, centres = mixture.metric, mixture.centres
    fits, shares, count = metric.reports.fits, mixture.shares, len(centres)
    roots = np.linalg.cholesky(metric.variance(shares / shares.sum(axis=1, keepdims=True)))
    sides = np.empty(shares.shape, dtype=bool)
    for side, own, centre, root in zip(sides, shares, centres, roots, strict=True):
        scores = whitened_pulls(metric, centre, root) * np.sqrt(own)[:, None]
        side[:] = scores @ main_axis(scores) > 0
    halves = metric.means(shares * (np.array([sides, ~sides]) + 1e-9))
    odds = np.minimum(mixture.distances.min(axis=0), 2 * metric.cutoff) ** 4
    unexplained = np.argsort(-odds / rng.exponential(size=len(odds)))[:_NEW_CENTRES]
    added = np.concatenate([halves[1], fits[unexplained]])
    starts = np.concatenate([np.tile(centres, (len(added), 1, 1, 1)), added[:, None]], axis=1)
    starts[np.diag_indices(count)] = halves[0]
    return starts


def _one_fewer(mixture: Mixture, _: np.random.Generator | None = None) -> Array:
    return np.array([np.delete(mixture.centres, n, axis=0) for n in range(len(mixture.centres))])
