"""What a sweep gives back, as arrays and as a table."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr_lab.batch.csv_files import write_csv
from fleetlqr_lab.sweeps.cell import METRICS, Figures
from fleetlqr_lab.sweeps.grid import Grid, Label

Outcome = Figures | Exception


@dataclass(frozen=True)
class SweepResult:
    """Each array has one axis for each varied key, in order, and a last one for the seeds."""

    axes: dict[str, list[Label]]
    seeds: list[int]
    metrics: dict[str, Array]  # NaN where a cell failed, or the figure is not known
    failures: dict[tuple[int, ...], Exception]  # by index into the arrays
    reused: int  # how many cells came from the folder


def collect(grid: Grid, outcomes: Sequence[Outcome], reused: int) -> SweepResult:
    shape = (*map(len, grid.axes.values()), len(grid.seeds))
    metrics = {name: np.full(shape, np.nan) for name in METRICS}
    failures = {}
    for index, outcome in zip(np.ndindex(shape), outcomes, strict=True):
        if isinstance(outcome, Exception):
            failures[index] = outcome
        else:
            for name, value in outcome.items():
                metrics[name][index] = np.nan if value is None else value
    return SweepResult(grid.axes, grid.seeds, metrics, failures, reused)


def coordinates(grid: Grid) -> list[dict[str, Label]]:
    """Each cell's labels and seed, in the order of the cells."""
    places = itertools.product(*grid.axes.values(), grid.seeds)
    return [dict(zip([*grid.axes, "seed"], place, strict=True)) for place in places]


def explain(failure: Exception) -> str:
    return f"{type(failure).__name__}: {' '.join(str(failure).split()):.500}"


def write_table(path: Path, grid: Grid, outcomes: Sequence[Outcome]) -> None:
    rows = (
        [*place.values(), *[None] * len(METRICS), explain(outcome)]
        if isinstance(outcome, Exception)
        else [*place.values(), *(outcome[name] for name in METRICS), None]
        for place, outcome in zip(coordinates(grid), outcomes, strict=True)
    )
    write_csv(path, [*grid.axes, "seed", *METRICS, "failure"], rows)
