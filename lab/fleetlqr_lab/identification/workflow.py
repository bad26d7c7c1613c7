"""From log files to a run's entry in summary.json."""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fleetlqr.errors import InputError
from fleetlqr.maths import lqr
from fleetlqr.protocol import limits
from fleetlqr.protocol.messages import Clusters
from fleetlqr.storage.prior import prior_entry
from fleetlqr_client.logs import Log
from fleetlqr_client.logs.request import Request
from fleetlqr_client.offline.choices import Settings
from fleetlqr_client.offline.design.offer import Offer
from fleetlqr_client.offline.entry import entry
from fleetlqr_client.offline.findings import Result
from fleetlqr_client.offline.recording import Recording, TooShortError, with_lags
from fleetlqr_lab.identification.gathering import gather
from fleetlqr_lab.identification.grouping import Group, as_one_cluster, by_cluster, by_period

_warn = logging.getLogger("fleetlqr").warning


def identify(
    paths: Sequence[str | Path],
    states: Sequence[str],
    inputs: Sequence[str],
    *,
    disturbances: Sequence[str] = (),
    control_period: float | None = None,
    clusters: int | None = None,
    lags: int | Literal["auto"] = 0,
    fit_rows: int | None = None,
    holdout: float | None = None,
    horizon: int = 10,
    Q: ArrayLike = 1.0,
    R: ArrayLike = 1.0,
    time: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    plant_column: str | None = None,
    skip_bad: bool = False,
) -> dict[str, Any]:
    """Cluster and identify the plants in some logs, as an entry of `runs` in summary.json.

    Parameters
    ----------
    paths
        A file or a folder for each plant.
    states, inputs
        The columns of x and u, as for `read_log`. A row's input acts on the next row's state.
    disturbances
        The columns of measured signals that cannot be commanded. The law feeds them forward.
    control_period
        The seconds between steps of the law. By default it follows from the plant's speed.
    clusters
        The number of clusters for each sample period. None finds it.
    lags
        How many past steps A, B and K act on, or "auto". The law finds its own.
    fit_rows
        Fit on this many usable rows, and check on the rest.
    holdout
        Or else keep this last share of the rows for checking; 0.3 by default.
    horizon
        How many steps ahead the check predicts.
    Q, R
        The costs of x and u in the log's units: a number, a diagonal or a matrix.
    time
        The column of times, with an optional unit as in "t [ms]". None looks for it, and "none"
        goes by the order of the rows.
    decimal
        The decimal mark, "." or ",", where the file leaves it open.
    sheet
        The name or number of a workbook's sheet, where it has several.
    plant_column
        The column that tells apart several plants in one file.
    skip_bad
        Whether to list the logs that cannot be read, and go on.
    """
    settings = Settings(lags, fit_rows, holdout, horizon, Q, R, control_period, len(disturbances))
    request = Request(states, [*inputs, *disturbances], time, decimal, sheet, plant_column)
    logs, skipped = gather([Path(path) for path in paths], request, skip_bad=skip_bad)
    left_out = [f"left out: {one['cause']}" for one in skipped]
    for warning in dict.fromkeys([*left_out, *(w for log in logs for w in log.warnings)]):
        _warn("%s", warning)
    return identify_logs(logs, settings, clusters) | {"skipped": skipped}


def identify_logs(
    logs: Sequence[Log], settings: Settings, clusters: int | None = None
) -> dict[str, Any]:
    if not 0 < len(logs) <= limits.CLIENTS:
        raise InputError(f"give 1 to {limits.CLIENTS} logs, found {len(logs)}")
    if clusters is not None and not 1 <= clusters <= (most := min(len(logs), limits.CLUSTERS)):
        raise InputError(f"--clusters must be auto or from 1 to {most} here, found {clusters}")
    names = [log.name for log in logs]
    if clash := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"two logs would be called {clash[0]!r}; rename one")
    settings = with_lags(settings, logs)
    recordings, entries = _prepared(dict(zip(names, logs, strict=True)), settings)
    # Sorting keeps the result independent of the order in which the files are given.
    periods = by_period(sorted(recordings, key=recordings.__getitem__))
    warnings = [_periods_differ(periods)] if len(periods) > 1 else []
    for warning in warnings:
        _warn("%s", warning)
    groups = [kind for group in periods for kind in by_cluster(group, clusters)]
    groups.sort(key=lambda group: min(recordings[member] for member in group))
    described = []
    for label, group in enumerate(groups):
        pooled = as_one_cluster(group)
        described.append(_cluster(group, pooled))
        for member in group:
            name = recordings[member]
            result = Result.of(Offer(member), pooled)
            entries[name] = entry(name, member.log, label, result)
            for note in result.further_notes:
                _warn("%s: %s", name, note)
    return {
        **dict.fromkeys(("seed", "regret", "misclassified", "round_ms")),
        "lags": settings.lags,
        "warnings": warnings,
        "clusters": described,
        "clients": [entries[name] for name in names],
    }


def _prepared(
    logs: dict[str, Log], settings: Settings
) -> tuple[dict[Recording, str], dict[str, dict[str, Any]]]:
    """The logs that can be fitted, with their names; and the entries of those that cannot."""
    recordings, short = {}, {}
    for name, log in logs.items():
        try:
            recordings[Recording(log, settings)] = name
        except TooShortError as error:
            short[name] = str(error)
    if not recordings:
        raise InputError(next(iter(short.values())))
    return recordings, {name: entry(name, logs[name], None, why) for name, why in short.items()}


def _period(group: Group) -> float | None:
    periods = [member.log.period for member in group if member.log.period is not None]
    return float(np.median(periods)) if periods else None


def _periods_differ(groups: Sequence[Group]) -> str:
    counts = [
        f"{len(group)} " + (f"at {period:.3g} s" if (period := _period(group)) else "with no time")
        for group in groups
    ]
    return f"the logs have different sample periods ({', '.join(counts)}); these are not pooled"


def _cluster(group: Group, pooled: Clusters) -> dict[str, Any]:
    A, B = lqr.split(group[0].layout.completed(pooled.models[0]))
    return {
        "members": len(group),
        "period": _period(group),
        "A": A.tolist(),
        "B": B.tolist(),
        "prior": prior_entry(pooled, 0) if pooled.in_range else None,
    }
