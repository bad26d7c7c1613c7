"""Deciding which logs are one kind of plant.

The estimator is made for large fleets. It never gives a plant a cluster of its own, and among few
plants it takes any difference for spread. So its clusters are examined again, one by one.
"""

from collections.abc import Sequence
from itertools import combinations
from operator import add

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, chi_square_quantile
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr.protocol.messages import same_period
from fleetlqr_client.offline.prediction import squared_misses
from fleetlqr_client.offline.recording import Recording
from fleetlqr_lab.identification.estimate import pool
from fleetlqr_server.estimation.pooling.mixture import OUTLYING

Group = list[Recording]

# A log is of another kind if its group's model misses its own, beyond chance, by this share of a
# state's typical step. The share is smaller among so few logs that the estimator can tell nothing.
_UNLIKE, _UNLIKE_AMONG_FEW, _FEW = 0.2, 0.1, 4
_OUTLIER = 0.99


def by_period(recordings: Sequence[Recording]) -> list[Group]:
    """Models of different sample periods mean different things. An unknown one matches no other."""
    groups: list[Group] = []
    last = None
    timed = [(r.log.period, r) for r in recordings if r.log.period is not None]
    for period, recording in sorted(timed, key=lambda pair: pair[0]):
        if last is None or not same_period(last, period):
            groups.append([])
            last = period
        groups[-1].append(recording)
    untimed = [recording for recording in recordings if recording.log.period is None]
    return [*groups, untimed] if untimed else groups


def by_kind(recordings: Group, count: int | None) -> list[Group]:
    """Exactly `count` groups if there are that many logs; for None, as many as the data shows."""
    if count is None:
        return _kinds(recordings)
    if count == 1:
        return [recordings]
    count = min(count, len(recordings))
    labels = pool(recordings, count).assignment
    groups = [kind for part in _parts(recordings, labels) for kind in _kinds(part)]
    while len(groups) < count:
        widest = max((g for g in groups if len(g) > 1), key=lambda g: _misfits(g).max())
        groups.remove(widest)
        groups += _halves(widest)
    while len(groups) > count:
        one, other = min(combinations(groups, 2), key=lambda pair: _misfits(add(*pair)).max())
        groups.remove(other)
        one += other
    return groups


def _kinds(group: Group) -> list[Group]:
    if len(group) == 1:
        return [group]
    outcome = pool(group)
    parts = _parts(group, np.where(outcome.unlike > _OUTLIER, -1, outcome.assignment))
    if len(parts) == 1:
        if _misfits(group).max() < (_UNLIKE if len(group) > _FEW else _UNLIKE_AMONG_FEW) ** 2:
            return [group]
        parts = _halves(group)
    return [kind for part in parts for kind in _kinds(part)]


def _halves(group: Group) -> list[Group]:
    parts = _parts(group, pool(group, 2).assignment)
    if len(parts) == 2:
        return parts
    return _parts(group, np.arange(len(group)) == _misfits(group).argmax())


def _parts(group: Group, labels: Array) -> list[Group]:
    return [[group[i] for i in np.flatnonzero(labels == label)] for label in np.unique(labels)]


def _misfits(group: Group) -> Array:
    """For each log, the squared miss of one model for all, as a share of its squared moves."""
    moments = np.sum([r.fit.sums.moments / r.fit.inflation for r in group], axis=0)
    model = Fit(Sums(moments, group[0].layout.regressors)).model[0]
    return np.array([max(_in_one_step(r, model), _in_free_runs(r, model)) for r in group])


def _in_one_step(recording: Recording, model: Array) -> float:
    fit, chance = recording.fit, chi_square_quantile(model.shape[1], OUTLYING)
    difference = fit.model[0] - model
    miss = (difference @ fit.gram[0] * difference).sum(axis=1)
    return _share(miss - chance * fit.noise[0], recording.motion)


def _in_free_runs(recording: Recording, model: Array) -> float:
    """With lags any model predicts one step well, from the trend alone. Kinds part further on."""
    rows, models = recording.fitted, (model, recording.fit.model[0], None)
    # The log's own fit is flattered on these rows, of which about one in a horizon is new.
    # Beyond a level and a trend, further lags add little that lasts so long.
    terms = min(model.shape[1], recording.layout._replace(lags=1).regressors)
    flattery = 1 - 2 * (terms * recording.horizon + model.shape[1]) / len(rows)
    if flattery <= 0:
        return 0.0
    common, own, hold = (squared_misses(recording, rows, one) for one in models)
    with np.errstate(invalid="ignore"):
        miss = np.nan_to_num(common - own / flattery, posinf=1 / TINY, neginf=0)
    return _share(miss, np.minimum(hold, rows.targets.var(axis=0)))


def _share(miss: Array, motion: Array) -> float:
    """A state that stands still in a log has no moves to compare with."""
    return float((miss / np.where(motion > TINY, motion, np.inf)).max())
