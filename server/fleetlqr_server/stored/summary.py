"""A run's entry in summary.json. docs/reference/formats.md lists the fields."""

import math
import statistics
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import Array
from fleetlqr.protocol.conditions import Condition
from fleetlqr.protocol.messages import Clusters, Telemetry, in_range
from fleetlqr.scenario.server_view import Setup
from fleetlqr.storage.prior import prior_entry
from fleetlqr_server.snapshot import FLAGGED_FROM, Member, Snapshot
from fleetlqr_server.stored.history import Point, Records, known

_UNHEARD = Telemetry(-1, 0, None, None)
_NO_POINT = Point(None, None, 0)


class Summariser:
    """Of a large fleet few members have spoken since the last snapshot, so the rest is kept."""

    def __init__(self, date: Callable[[float], str] = str, *, so_far: bool = False) -> None:
        """`date` spells a time of the calendar. In a run with a horizon, regret is left out for a
        client that is short of it, unless that `so_far` will do."""
        self._date, self._so_far = date, so_far
        self._described: dict[Member, dict[str, Any]] = {}

    def __call__(self, snapshot: Snapshot) -> dict[str, Any]:
        setup, consensus, records = snapshot.setup, snapshot.consensus, snapshot.records
        members = sorted(snapshot.members.items())
        self._described = {
            member: self._described.get(member) or self._describe(name, member, setup)
            for name, member in members
        }
        clients: list[dict[str, Any]] = [
            self._described[member]
            | {
                "cluster": consensus.assignment.get(name),
                "unlike": consensus.unlike.get(name),
                "rejected": snapshot.rejections.by_client[name],
            }
            for name, member in members
        ]
        if records is None:
            course = {"as_of": self._date(snapshot.date or 0), "finished": None, "round_ms": None}
        else:
            course = _course(setup, records, clients)
        return {"seed": setup.seed, **course, **_outcome(snapshot, clients)}

    def _describe(self, name: str, member: Member, setup: Setup) -> dict[str, Any]:
        entry = _client(name, member.telemetry, setup, so_far=self._so_far or setup.standing)
        entry |= {"mode": member.mode.value, "suspicion": member.suspicion}
        if member.date is not None:
            entry["last_seen"] = self._date(member.date)
            entry["samples"] = member.report and member.report.samples
        return entry


def _course(setup: Setup, records: Records, clients: list[dict[str, Any]]) -> dict[str, Any]:
    """What only a run with a horizon has. Each client gains its own part of it."""
    epochs = {setup.epoch(closed.stage): closed for closed in records.stages}.values()
    for client in clients:
        client["cluster_by_epoch"] = [closed.assignment.get(client["name"]) for closed in epochs]
    return {
        "finished": len(records.stages) == len(setup.stage_ends),
        "round_ms": 1e3 * statistics.median(records.round_seconds or [0]) or None,
        "history": _history(setup, records, _honest(clients)),
    }


def _honest(clients: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [client for client in clients if client["honest"] is not False]


def _outcome(snapshot: Snapshot, clients: list[dict[str, Any]]) -> dict[str, Any]:
    setup, clusters = snapshot.setup, snapshot.consensus.clusters
    honest, sizes = _honest(clients), Counter(client["cluster"] for client in clients)
    assignment = {c["name"]: c["cluster"] for c in honest if c["cluster"] is not None}
    return {
        "regret": _mean(client["regret"] for client in honest),
        "plain_regret": _mean(client["plain_regret"] for client in honest),
        "cost_ratio": _mean(client["cost_ratio"] for client in honest),
        "measured_ratio": _measured_ratio(honest),
        "model_error": _model_error(honest, clusters, setup),
        **_detection(clients),
        "unstable": sum(client["unstable"] for client in honest),
        "misclassified": misclassified(assignment, _true_clusters(honest)),
        "fallbacks": sum(client["fallbacks"] for client in honest),
        "rejected": dict(snapshot.rejections.by_kind),
        "clusters": [
            {
                "members": sizes[label],
                **_pair("", model, setup),
                "period": snapshot.register.period(setup),
                "prior": prior_entry(clusters, label),
            }
            for label, model in enumerate(clusters.models)
        ],
        "clients": clients,
    }


def _model_error(honest: list[dict[str, Any]], clusters: Clusters, setup: Setup) -> float | None:
    """The mean Frobenius distance from a plant's true [A B] to its cluster's."""
    models = setup.dimensions.completed(clusters.models)
    return _mean(
        known(float(np.linalg.norm(models[c["cluster"]] - np.hstack([c["true_A"], c["true_B"]]))))
        for c in honest
        if c["cluster"] is not None and c["true_A"] is not None
    )


def _detection(clients: list[dict[str, Any]]) -> dict[str, Any]:
    """How well the clients that end up suspected or unlike all clusters match those that lie."""
    liars = {c["name"] for c in clients if c["honest"] is False}
    flagged = {
        c["name"] for c in clients if max(c["suspicion"] or 0, c["unlike"] or 0) >= FLAGGED_FROM
    }
    return {
        "liars": len(liars),
        "precision": len(flagged & liars) / len(flagged) if flagged else None,
        "recall": len(flagged & liars) / len(liars) if liars else None,
    }


def _true_clusters(clients: list[dict[str, Any]]) -> dict[str, int]:
    return {c["name"]: c["true_cluster"] for c in clients if c["true_cluster"] is not None}


def _client(name: str, latest: Telemetry | None, setup: Setup, *, so_far: bool) -> dict[str, Any]:
    latest = latest or _UNHEARD
    counts = so_far or latest.stage >= len(setup.stage_ends) - 1
    return {
        "name": name,
        "honest": latest.honest,
        "attack": latest.attack,
        "true_cluster": latest.true_cluster,
        "regret": known(latest.regret) if counts else None,
        "plain_regret": known(latest.plain_regret) if counts else None,
        "cost_ratio": known(latest.cost_ratio),
        "unstable": latest.cost_ratio == math.inf,
        "fallbacks": latest.fallbacks,
        **_pair("", latest.model, setup),
        "K": _rows(latest.gain),
        **_pair("true_", latest.true_model, setup),
        **_condition(latest.condition),
    }


def _condition(condition: Condition | None) -> dict[str, Any]:
    """Only real plants have one."""
    if condition is None:
        return {}
    return {
        "activity": condition.activity.value,
        "troubles": [trouble.value for trouble in condition.troubles],
        "k0_cost": known(condition.k0_cost),
        "cost": known(condition.cost),
        "lags": condition.lags,
        "changes": condition.changes,
    }


def _measured_ratio(clients: list[dict[str, Any]]) -> float | None:
    """A median, since each figure is a client's own word."""
    costs = [(client.get("cost"), client.get("k0_cost")) for client in clients]
    ratios = [after / before for after, before in costs if after is not None and before]
    return known(statistics.median(ratios)) if ratios else None


def _history(setup: Setup, records: Records, honest: list[dict[str, Any]]) -> dict[str, list[Any]]:
    """Honest clients at the end of each stage, after its rounds."""
    points = [records.clients[client["name"]].points for client in honest]
    truth = _true_clusters(honest)
    stages = range(len(records.stages))
    return {
        "step": [setup.stage_ends[stage] for stage in stages],
        "epoch": [setup.epoch(stage) for stage in stages],
        "rounds": [closed.rounds for closed in records.stages],
        "regret": [_mean(own.get(stage, _NO_POINT).regret for own in points) for stage in stages],
        "error": [_mean(own.get(stage + 1, _NO_POINT).error for own in points) for stage in stages],
        "fallbacks": [
            sum(own.get(stage, _NO_POINT).fallbacks for own in points) for stage in stages
        ],
        "misclassified": [misclassified(closed.assignment, truth) for closed in records.stages],
    }


def misclassified(assignment: Mapping[str, int], truth: Mapping[str, int]) -> float | None:
    """The share of clients in a wrong cluster, under the best one-to-one matching of labels."""
    pairs = np.array([(assignment[name], truth[name]) for name in truth if name in assignment])
    if not len(pairs):
        return None
    from scipy.optimize import linear_sum_assignment

    found, true = (np.unique(column, return_inverse=True)[1] for column in pairs.T)
    counts = np.zeros((found.max() + 1, true.max() + 1))
    np.add.at(counts, (found, true), 1)
    return float(1 - counts[linear_sum_assignment(counts, maximize=True)].sum() / len(pairs))


def _mean(values: Iterable[float | None]) -> float | None:
    numbers = [value for value in values if value is not None]
    return statistics.fmean(numbers) if numbers else None


def _pair(prefix: str, model: Array | None, setup: Setup) -> dict[str, Any]:
    A, B = (None, None) if model is None else lqr.split(setup.dimensions.completed(model))
    return {f"{prefix}A": _rows(A), f"{prefix}B": _rows(B)}


def _rows(matrix: Array | None) -> Any:
    return matrix.tolist() if matrix is not None and in_range(matrix) else None
