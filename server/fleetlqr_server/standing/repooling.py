"""Pooling the members' latest reports, with clusters that keep their labels."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fleetlqr.maths.arrays import TINY, Array
from fleetlqr.maths.randomness import Purpose, stream
from fleetlqr.protocol.messages import Clusters
from fleetlqr_server.estimation.pooling.estimator import RcsiPlus
from fleetlqr_server.snapshot import Consensus, Member


def pooled(
    estimator: RcsiPlus, last: Consensus, members: Mapping[str, Member], seed: int
) -> Consensus:
    """Each member counts once, however often it reports."""
    reports = {
        name: report
        for name in sorted(members)
        if (report := members[name].report) is not None and estimator.can_pool(report.samples)
    }
    nothing = Consensus(last.clusters.picked([]), poolings=last.poolings + 1)
    if not reports:
        return nothing
    names, updates = list(reports), list(reports.values())
    previous = last.clusters.picked(sorted(set(last.assignment.values())))
    fits = np.array([update.gradient for update in updates])
    rng = stream(seed, Purpose.SERVER, last.poolings)
    outcome = estimator.pool(previous, names, fits, updates, rng, nothing.poolings)
    if not len(outcome.clusters.models):
        return nothing
    before = np.array([last.assignment.get(name, -1) for name in names])
    labels = _labels(outcome.clusters.models, outcome.assignment, last.clusters.models, before)
    return Consensus(
        _placed(outcome.clusters, labels, last.clusters.models),
        dict(zip(names, labels[outcome.assignment].tolist(), strict=True)),
        dict(zip(names, outcome.unlike.tolist(), strict=True)),
        nothing.poolings,
    )


def _labels(models: Array, assignment: Array, old_models: Array, before: Array) -> Array:
    """The labelling under which most members keep theirs. Nearness breaks ties, so a kind that
    comes back finds its old label."""
    from scipy.optimize import linear_sum_assignment

    kept = np.zeros((len(models), max(len(models), len(old_models))))
    np.add.at(kept, (assignment[before >= 0], before[before >= 0]), 1)
    distances = np.linalg.norm(models[:, None] - old_models, axis=(2, 3))
    nearness = 1 - distances / (distances.max(initial=0) + TINY)
    kept[:, : len(old_models)] += nearness / (len(models) + 1)
    return np.asarray(linear_sum_assignment(kept, maximize=True)[1])


def _placed(clusters: Clusters, labels: Array, old_models: Array) -> Clusters:
    """A label that is left over keeps its model, with no members: clients pass it by."""
    places = np.zeros(max(len(labels), len(old_models)), dtype=int)
    places[labels] = np.arange(len(labels))
    placed, vacant = clusters.picked(places.tolist()), np.delete(np.arange(len(places)), labels)
    placed.models[vacant] = old_models[vacant]
    members = [0 if label in vacant else count for label, count in enumerate(placed.members)]
    return replace(placed, members=tuple(members))
