"""The runs' histories as arrays over seeds, and the tables made from them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr_lab.batch.intervals import interval
from fleetlqr_lab.reproduce.panels import Curve, Panel

History = Mapping[str, Sequence[Any]]

QUANTITIES = ("regret", "error", "misclassified", "fallbacks")
RUN_COLUMNS = ("panel", "method", "case", "seed", "epoch", "step", *QUANTITIES)
SUMMARY_COLUMNS = ("panel", "method", "case", "seeds", "quantity", "mean", "half_width", "median")


@dataclass(frozen=True)
class Measured:
    """A curve at the end of each epoch. Each quantity has shape (seeds, epochs); NaN if unknown."""

    curve: Curve
    steps: Array
    quantities: Mapping[str, Array]

    @staticmethod
    def of(curve: Curve, histories: Sequence[History]) -> "Measured":
        first = histories[0]
        # rcsi-plus has several stages in an early epoch: the last one counts.
        ends = list({epoch: stage for stage, epoch in enumerate(first["epoch"])}.values())
        quantities = {
            name: np.array([history[name] for history in histories], dtype=float)[:, ends]
            for name in QUANTITIES
        }
        if curve.scenarios[0].learning.method == "repl":
            # It has a model for each plant, and so no clusters to get wrong.
            quantities["misclassified"][:] = np.nan
        return Measured(curve, np.array(first["step"])[ends], quantities)

    def at_horizon(self) -> dict[str, Array]:
        """One value per seed. `growth` is p where the last epochs add regret as Tᵖ does."""
        added = np.diff(self.quantities["regret"], axis=1)
        return {name: values[:, -1] for name, values in self.quantities.items()} | {
            "last_epoch_regret": added[:, -1],
            "growth": np.log2(added[:, -1] / added[:, -2]),
        }


Results = Sequence[tuple[Panel, Sequence[Measured]]]


def run_rows(results: Results) -> Iterator[tuple[object, ...]]:
    for labels, measured in _labelled(results):
        for run, scenario in enumerate(measured.curve.scenarios):
            for epoch, step in enumerate(measured.steps):
                values = (measured.quantities[name][run, epoch] for name in QUANTITIES)
                yield *labels, scenario.seed, epoch + 1, step, *values


def summary_rows(results: Results) -> Iterator[tuple[object, ...]]:
    for labels, measured in _labelled(results):
        for name, values in measured.at_horizon().items():
            yield *labels, len(values), name, *map(float, interval(values)), np.median(values)


def _labelled(results: Results) -> Iterator[tuple[tuple[str, str, str], Measured]]:
    for panel, curves in results:
        for measured in curves:
            yield (panel.name, measured.curve.method, measured.curve.case), measured
