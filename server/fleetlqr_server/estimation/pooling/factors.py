"""How the members of a cluster vary: equation (17) of equations.md.

Each cluster becomes a factor analyser (Ghahramani and Hinton, 1996): a centre, a few directions,
and the residual spread that all clusters share. Each report brings its own estimation error. BIC
chooses the ranks, and which clusters are pieces of one family.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fleetlqr.maths.arrays import Array, chi_square_quantile, definite, inner, median
from fleetlqr.maths.factors import Scores
from fleetlqr.protocol import limits
from fleetlqr_server.estimation.pooling.collusion import (
    centrality,
    evened,
    main_axis,
    robust_deviation,
)
from fleetlqr_server.estimation.pooling.mixture import (
    Metric,
    Mixture,
    fitted_spread,
    membership,
)

# A pooling adds at most this many clusters: a large family would be cut ever finer, only to be
# joined again. As many of the finest and of the coarsest groupings are tried.
PIECES = 5
_PASSES = 3
# A direction needs this many members, so that most of them can vouch for it.
_MEMBERS = 4
# A member this many robust deviations out along a direction counts half towards that direction.
_FAR = 4.0
# A new direction must show in the members that lie within this many.
_BULK = 2.5
# A family is curved, so a member may miss its directions by this share of its squared distance
# along them. It then counts that much less.
_CURVATURE = 0.05


class _Family(NamedTuple):
    centre: Array
    directions: Array  # (rank, x, z)
    shares: Array  # by report
    nearest: Array  # whether it is a report's nearest, even if that is an outlier there
    enlarged: Array | float = 1.0  # the factor on each report's errors, for the curvature


def with_directions(
    mixture: Mixture, fewest: int, halving: float = 0.0, *, whole: bool = False
) -> Mixture:
    """Neighbouring clusters are joined in turn, down to `fewest`, and the best grouping wins.

    A grouping pays `halving` for each doubling of its clusters, since a cut touches only the
    reports of one. The result's metric holds the reports with their place along the directions
    taken out. In a cluster that is known to be `whole`, no minority is left out of the search for
    a direction.
    """

    def net_worth(one: Mixture) -> float:
        cuts = len(one.centres) - 1
        return float(one.worth - min(halving * np.log2(cuts + 1), mixture.metric.price * cuts))

    found = (_analysed(mixture, groups, whole) for groups in _joinings(mixture, fewest))
    return max([mixture, *filter(None, found)], key=net_worth)


def _joinings(mixture: Mixture, fewest: int) -> Array:
    """For each level of single linkage, the group that each cluster is in."""
    from scipy.cluster.hierarchy import cut_tree, linkage

    count = len(mixture.shares)
    if count <= fewest:
        return np.arange(count)[None]
    reach = mixture.reach
    tree = linkage((reach + reach.T)[np.triu_indices(count, 1)])
    levels = cut_tree(tree)[:, : count - fewest + 1].T
    return np.asarray(np.delete(levels, np.s_[PIECES + 1 : -PIECES], axis=0))


def _analysed(plain: Mixture, groups: Array, whole: bool) -> Mixture | None:
    """These groups with the ranks that BIC supports; None if no direction is worth a try."""
    metric, best = plain.metric, None
    none, joins = np.zeros((0, *plain.centres.shape[1:])), np.eye(groups.max() + 1)[:, groups]
    families = [
        _Family(metric.means(shares), none, shares, own[plain.labels] > 0)
        for own, shares in zip(joins, joins @ plain.shares, strict=True)
    ]
    exact = Metric(metric.reports, metric.floors, np.zeros_like(metric.spread))
    for _ in range(min(limits.DIRECTIONS, metric.size // 2)):
        grown = [_with_one_more(exact, family, whole) for family in families]
        if all(new is old for new, old in zip(grown, families, strict=True)):
            break
        for _ in range(_PASSES):
            found, families = _expectation(metric, [_maximisation(metric, own) for own in grown])
            metric, grown = Metric(metric.reports, metric.floors, fitted_spread(found)), families
        found, families = _expectation(metric, families)
        if best is not None and found.worth <= best.worth:
            break
        best = found
    return best


def _with_one_more(exact: Metric, family: _Family, whole: bool) -> _Family:
    """With the main axis of what is left, if most members vary along it beyond their own errors.

    A minority can plant an axis, or hide one behind its own, so the far ends are left out in turn.
    """
    centre, directions, _, nearest, enlarged = family
    if nearest.sum() < _MEMBERS * (len(directions) + 1):
        return family
    offsets = exact.reports.fits[nearest] - centre
    left = Scores.of(offsets, exact.precisions[nearest], directions).residual
    # Pulls on the centre, whitened, are standard normal where the errors explain everything.
    root = np.linalg.cholesky(exact.variance(family.shares / family.shares.sum()))
    pulls = evened(left @ exact.weights[nearest] @ np.linalg.inv(root).T).reshape(len(left), -1)
    lengths = np.linalg.norm(pulls - median(pulls), axis=1)
    kept = lengths <= _FAR * median(lengths)
    for _ in range(_PASSES):
        pulls -= pulls[kept].mean(axis=0)
        along = pulls @ main_axis(pulls[kept])
        reach = _BULK * robust_deviation(along[kept])
        kept &= whole | (np.abs(along - median(along[kept])) <= reach)
    along = (along - along[kept].mean()) * kept
    variance = max(along[kept].var(), 1)
    # The rise in log-likelihood that one such eigenvalue gives (Tipping and Bishop, 1999)
    if (
        2 * kept.sum() <= len(kept)
        or kept.sum() * (variance - 1 - np.log(variance)) < 2 * exact.price
    ):
        return family
    slope = np.tensordot(along, left, 1) / np.sqrt(variance) / kept.sum()
    shares = np.zeros(len(nearest))
    shares[nearest] = kept
    return _Family(centre, np.concatenate([directions, slope[None]]), shares, nearest, enlarged)


def _maximisation(metric: Metric, family: _Family) -> _Family:
    """Weighted least squares of the fits on [1; s], with the posterior moments of s."""
    inside = family.shares > 1e-3 * family.shares.max()
    fits, weights, rank = (
        metric.reports.fits[inside],
        metric.weights[inside],
        len(family.directions),
    )
    scores = Scores.of(fits - family.centre, weights, family.directions)
    shares = (family.shares / family.enlarged)[inside] * centrality(scores.mean, _FAR).prod(axis=1)
    shares = shares / shares.sum()
    first = np.column_stack([np.ones(len(fits)), scores.mean])
    second = first[:, :, None] * first[:, None] + np.pad(
        scores.covariance, ((0, 0), (1, 0), (1, 0))
    )
    second *= shares[:, None, None]
    width, (states, regressors) = (rank + 1) * fits.shape[2], fits.shape[1:]
    normal = np.tensordot(second, weights, (0, 0)).transpose(0, 2, 1, 3).reshape(width, width)
    moments = np.tensordot(first * shares[:, None], fits @ weights, (0, 0)).mT
    solved = np.linalg.solve(definite(normal), moments.reshape(width, states))
    terms = solved.reshape(rank + 1, regressors, states).mT
    # Parameter expansion (Liu, Rubin and Wu, 1998): the scores are made standard again.
    standard = np.tensordot(np.linalg.cholesky(definite(second.sum(axis=0))).T, terms, 1)
    directions = _principal(standard[1:], metric.information(family.shares))
    return family._replace(centre=standard[0], directions=directions)


def _principal(directions: Array, information: Array) -> Array:
    """The same variation along axes that are uncorrelated, the plainest first."""
    axes = np.linalg.eigh(inner(directions[:, None] @ information, directions)).eigenvectors
    turned = np.tensordot(axes.T[::-1], directions, 1)
    return np.asarray(turned * np.copysign(1, turned.sum(axis=(1, 2), keepdims=True)))


def _expectation(metric: Metric, families: list[_Family]) -> tuple[Mixture, list[_Family]]:
    fits, reports = metric.reports.fits, np.arange(len(metric.floors))
    scores = [Scores.of(fits - own.centre, metric.precisions, own.directions) for own in families]
    centres = np.array([own.centre for own in families])
    residuals = np.array([own.residual for own in scores])
    distances = np.abs(inner(residuals @ metric.precisions, residuals))
    along = fits - centres[:, None] - residuals
    room = 1 + _CURVATURE * np.abs(inner(along @ metric.precisions, along)) / metric.size
    enlarged = np.clip(distances / chi_square_quantile(metric.size, 1), 1, room)
    residuals /= np.sqrt(enlarged)[:, :, None, None]
    distances = distances / enlarged + [np.square(own.mean).sum(axis=1) for own in scores]
    volumes = metric.size * np.log(enlarged) + [own.log_volume for own in scores]
    labels = (distances + volumes).argmin(axis=0)
    sizes = np.array([[own.shares.sum() + 1] for own in families])
    # A report is an outlier by its distance alone, however wide its family is.
    relative = np.maximum(distances + volumes - volumes[labels, reports], distances)
    shares, likelihood = membership(metric, relative[None], sizes[None] / sizes.sum())
    placed = replace(metric.reports, fits=centres[labels] + residuals[labels, reports])
    mixture = Mixture(
        Metric(placed, metric.floors, metric.spread),
        centres,
        shares[0],
        labels,
        float(likelihood[0] - volumes[labels, reports].sum() / 2),
        tuple(own.directions for own in families),
    )
    nearest = np.arange(len(centres))[:, None] == labels
    return mixture, list(map(_Family, centres, mixture.directions, shares[0], nearest, enlarged))
