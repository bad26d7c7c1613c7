"""A map of the models that clients have reported, as coordinates for the SVG template.

Clusters differ by far more than their members do, so one projection would hide a liar inside its
cluster's dot. Each cluster is therefore an island with a scale of its own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, definite, median
from fleetlqr.protocol.messages import Clusters, Update
from fleetlqr_lab.report import roster
from fleetlqr_lab.report.schema import Client
from fleetlqr_server.estimation.interface import reported_fits
from fleetlqr_server.estimation.pooling.claims import Reports

_VIEW = np.array([400.0, 250.0])
# An island's shore lies this many usual distances from its centre.
SHORE = 1.7
_FARTHEST = 1e6
_PUSHES = 100


class Island(NamedTuple):
    label: int
    x: float
    y: float


class Spot(NamedTuple):
    x: float
    y: float
    island: Island
    distance: float  # from the island's model, where 1 is usual for an honest member


@dataclass(frozen=True)
class Placement:
    islands: list[Island] = field(default_factory=list)
    radius: float = 0.0  # of a shore
    spots: dict[str, Spot] = field(default_factory=dict)


def placement(
    clients: Sequence[Client], clusters: Clusters, asked: Clusters, updates: Mapping[str, Update]
) -> Placement:
    """The updates answer the models of `asked`. A client without one, or a cluster, has no spot."""
    placed = [c for c in clients if c.name in updates and c.cluster is not None]
    if not placed:
        return Placement()
    own, reported = np.array([c.cluster for c in placed]), [updates[c.name] for c in placed]
    # Liars who have a cluster to themselves are drawn against the nearest one that counts.
    counted = np.array([not (roster.is_unlike(c) or roster.suspected(c)) for c in placed])
    labels = np.unique(own[counted] if counted.any() else own)
    models, offsets, homes = _offsets(
        reported_fits(asked, reported), reported, clusters, labels, own
    )
    centres, reach = _spread_out(models.reshape(len(labels), -1))
    distances = np.minimum(np.sqrt(np.square(offsets).mean(axis=1)), _FARTHEST)
    # Fixed bearings keep the map still, and put liars who agree side by side.
    east, north = np.random.default_rng(0).standard_normal((2, offsets.shape[1])) @ offsets.T
    angles = np.arctan2(north, east)
    steps = reach * _share(distances) * np.array([np.cos(angles), np.sin(angles)])
    islands = [
        Island(label, *place) for label, place in zip(labels.tolist(), _rows(centres), strict=True)
    ]
    rows = zip(placed, _rows(centres[homes] + steps.T), homes, distances.tolist(), strict=True)
    spots = {client.name: Spot(x, y, islands[home], far) for client, (x, y), home, far in rows}
    return Placement(islands, round(reach * float(_share(np.array(SHORE))), 1), spots)


def _rows(places: Array) -> list[list[float]]:
    return list(places.round(1).tolist())


def _share(distances: Array) -> Array:
    """Of an island's reach: a half at the shore, and all of it infinitely far away."""
    return np.asarray(distances**2 / (distances**2 + SHORE**2))


def _offsets(
    fits: Array, updates: Sequence[Update], clusters: Clusters, labels: Array, own: Array
) -> tuple[Array, Array, Array]:
    """The islands' models; each fit's offset from its island's, with entries of about 1 if it is
    an ordinary member; and that island's place among them."""
    models = clusters.models[labels]
    roots: Array = np.eye(fits.shape[2])
    if clusters.prior is not None:
        # As in the pooling, a report is judged by the error that it claims and by the spread.
        reports = Reports.of(fits, updates)
        fits, models = reports.fits, reports.scaled(models)
        covariances = reports.errors + np.diag(clusters.prior.spread * reports.excitation**2)
        roots = np.linalg.inv(np.linalg.cholesky(definite(covariances))).mT
    nearest = np.argmin([np.square((fits - m) @ roots).sum(axis=(1, 2)) for m in models], axis=0)
    homes = np.where(np.isin(own, labels), np.searchsorted(labels, own), nearest)
    offsets = ((fits - models[homes]) @ roots).reshape(len(fits), -1)
    if clusters.prior is None:
        # The paper's updates claim no precision, so the fleet's median distance is the usual one.
        offsets /= np.sqrt(median(np.square(offsets).mean(axis=1)) + TINY)
    return models, offsets, homes


def _spread_out(models: Array) -> tuple[Array, float]:
    """The islands' centres, by principal components and then pushed apart; and their reach."""
    from scipy.linalg import orthogonal_procrustes

    count = len(models)
    reach = min(_VIEW[1] / 2.1, 0.42 * np.sqrt(_VIEW.prod() / count))
    scores, sizes, _ = np.linalg.svd(models - models.mean(axis=0), full_matrices=False)
    places = np.pad(scores * sizes / (sizes[0] + TINY), ((0, 0), (0, 1)))[:, :2]
    # Principal axes swing about from one pooling to the next, so turn them to face a fixed ring.
    angles = 2 * np.pi * np.arange(count) / count + np.pi * (1 + (count > 2) / 6)
    ring = np.array([np.cos(angles), np.sin(angles)]).T
    places = places @ orthogonal_procrustes(places, ring)[0]
    # Islands that start on one spot or line would never get past each other.
    places += 0.1 * (np.abs(places).max() + TINY) * ring
    places -= (places.max(axis=0) + places.min(axis=0)) / 2
    room, extent = _VIEW / 2 - reach, np.abs(places).max(axis=0)
    places *= room / np.maximum(extent, extent.max() / 2 + TINY)
    for _ in range(_PUSHES):
        apart = places[:, None] - places
        gaps = np.linalg.norm(apart, axis=2, keepdims=True)
        pushes = apart / (gaps + TINY) * np.maximum(2 * reach - gaps, 0) / 4
        places = np.clip(places + pushes.sum(axis=1), -room, room)
    return places + _VIEW / 2, float(reach)
