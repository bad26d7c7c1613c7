"""trace.csv: who counted in which round. docs/reference/formats.md lists the columns."""

import csv
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fleetlqr.aggregation import RULES, tolerated
from fleetlqr.errors import InputError
from fleetlqr.maths.arrays import Array
from fleetlqr.scenario.server_view import Setup
from fleetlqr.storage.run_folder import TRACE
from fleetlqr_lab.batch.csv_files import write_csv
from fleetlqr_server.estimation.interface import reported_fits
from fleetlqr_server.federation import RoundObserver
from fleetlqr_server.rounds.events import RoundClosed
from fleetlqr_server.stored.history import Records

_COLUMNS = "epoch", "round", "name", "cluster", "honest", "distance", "weight"
# These give a weighted mean of whole vectors. The other rules have no one weight for a sender.
_WEIGHING = "mean", "geometric-median", "mda", "krum", "multi-krum"
_TAG = 1e-140


class Trace:
    @staticmethod
    def check_folder(out: str | Path | None, *, wanted: bool) -> None:
        if wanted and out is None:
            raise InputError("trace=True needs out=, the folder for trace.csv")

    @staticmethod
    @contextmanager
    def kept_in(folder: Path, *, wanted: bool) -> Iterator[RoundObserver | None]:
        """What to give each `Federation`. The file is written at the end, even after an error."""
        trace = Trace()
        try:
            yield trace._add if wanted else None
        except BaseException:
            wanted &= bool(trace._rows)
            raise
        finally:
            if wanted:
                trace._write(folder)

    def __init__(self) -> None:
        self._rows: dict[int, list[list[object]]] = {}  # by seed

    def _add(self, setup: Setup, records: Records, closed: RoundClosed) -> None:
        rows = self._rows.setdefault(setup.seed, [])
        found = dict(_by_name(setup, closed))
        for name, client in sorted(records.clients.items()):
            cluster, *figures = found.get(name, (None, None, None))
            honest = client.latest and client.latest.honest
            epoch = setup.epoch(len(records.stages))
            rows.append([epoch, closed.number, name, cluster, honest, *figures])

    def _write(self, folder: Path) -> None:
        """A resumed run keeps the rows of the rounds that it has not played again."""
        path, rows = folder / TRACE, [row for own in self._rows.values() for row in own]
        if len(self._rows) > 1:
            seeded = ([*row, seed] for seed, own in self._rows.items() for row in own)
            write_csv(path, (*_COLUMNS, "seed"), seeded)
        elif rows or not path.exists():
            write_csv(path, _COLUMNS, [*_before(path, rows[0][1] if rows else 0), *rows])


def _before(path: Path, round: Any) -> Iterator[list[str]]:
    if path.exists():
        with path.open(newline="", encoding="utf-8", errors="replace") as file:
            for row in list(csv.reader(file))[1:]:
                if not "".join(row[1:2]).isdigit() or int(row[1]) >= round:
                    break
                yield row


def _by_name(setup: Setup, closed: RoundClosed) -> Iterator[tuple[str, tuple[int, float, float]]]:
    names, outcome = sorted(closed.updates), closed.outcome
    fits = reported_fits(closed.asked, [closed.updates[name] for name in names])
    for cluster in np.unique(outcome.assignment[outcome.assignment >= 0]).tolist():
        members = np.flatnonzero(outcome.assignment == cluster)
        aggregate = outcome.clusters.models[cluster]
        if setup.learning.method == "rcsi":
            before = closed.asked.models[cluster]
            aggregate = before + (aggregate - before) / setup.learning.step_size
        offsets = (fits[members] - aggregate).reshape(len(members), -1)
        weights = _weights(setup, offsets) if outcome.weights is None else outcome.weights[members]
        for member, offset, weight in zip(members, offsets, weights, strict=True):
            yield names[member], (cluster, float(np.linalg.norm(offset)), weight)


def _weights(setup: Setup, vectors: Array) -> Array:
    """Each vector gets a tag too small to sway the rule. The result holds its share of each tag."""
    count, size = vectors.shape
    if setup.rule not in _WEIGHING or setup.learning.pre_aggregator is not None:
        return np.full(count, np.nan)
    tagged = np.hstack([vectors, _TAG * np.eye(count)])
    return RULES[setup.rule](tagged, tolerated(setup.max_adversaries, count))[size:] / _TAG
