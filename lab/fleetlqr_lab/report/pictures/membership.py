"""Cluster membership as a picture: a row for each client, and a column for each epoch."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import TypeVar

from fleetlqr_lab.report.schema import Client, Run

# More rows than this would be thinner than a pixel.
_ROWS = 400
_EPOCH_LABELS = 12

_T = TypeVar("_T")


@dataclass(frozen=True)
class Membership:
    """Paths are in units of columns and rows."""

    rows: int
    epochs: int
    labelled_epochs: range
    clusters: dict[int, str]
    adversaries: str
    sampled: bool
    knows_truth: bool


def membership(run: Run) -> Membership | None:
    if all(label is None for client in run.clients for label in client.cluster_by_epoch or ()):
        return None
    epochs = max(len(client.cluster_by_epoch or ()) for client in run.clients)
    ordered = sorted(run.clients, key=_likeness)
    rows = min(len(ordered), _ROWS)
    shown = [ordered[row * len(ordered) // rows] for row in range(rows)]
    paths: dict[int, str] = defaultdict(str)
    for epoch in range(epochs):
        for label, block in _blocks((_cluster(client, epoch) for client in shown), epoch):
            if label is not None:
                paths[label] += block
    lying = _blocks((client.honest is False for client in shown), 0)
    return Membership(
        rows,
        epochs,
        range(1, epochs + 1, 1 + (epochs - 1) // _EPOCH_LABELS),
        dict(sorted(paths.items())),
        "".join(block for lies, block in lying if lies),
        rows < len(ordered),
        any(client.true_cluster is not None for client in shown),
    )


def _cluster(client: Client, epoch: int) -> int | None:
    labels = client.cluster_by_epoch or []
    return labels[epoch] if epoch < len(labels) else None


def _likeness(client: Client) -> list[int]:
    """Clients with the same truth, and then with the same recent past, sort side by side."""
    past = reversed(client.cluster_by_epoch or [])
    keys = [client.true_cluster, client.honest is False, *past]
    return [-1 if key is None else key for key in keys]


def _blocks(values: Iterable[_T], column: int) -> Iterator[tuple[_T, str]]:
    """One rectangle for each stretch of equal values down a column."""
    row = 0
    for value, stretch in groupby(values):
        height = len(list(stretch))
        yield value, f"M{column} {row}h1v{height}h-1z"
        row += height
