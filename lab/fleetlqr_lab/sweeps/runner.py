"""A sweep from start to end: reuse what is stored, run the rest, write the results."""

import itertools
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any

from fleetlqr.aggregation import Rule
from fleetlqr.errors import InputError, unknown
from fleetlqr.scenario.keys import Scenario
from fleetlqr.scenario.resolution import warn_of
from fleetlqr.storage.locking import locked
from fleetlqr_client.attacks import Attack
from fleetlqr_lab.batch.executors import run_jobs
from fleetlqr_lab.sweeps.cache import HEAT_MAP, Store
from fleetlqr_lab.sweeps.cell import ATTACK, METRICS, RULE, measure
from fleetlqr_lab.sweeps.grid import Grid, build_grid, describe
from fleetlqr_lab.sweeps.outcome import Outcome, SweepResult, collect, explain, write_tables

Progress = Callable[[str, int, int], object]
SHOWN = "regret", "model_error"

log = logging.getLogger("fleetlqr")


def sweep(
    scenario: Scenario,
    vary: Mapping[str, Iterable[Any]],
    *,
    runs: int = 1,
    out: str | Path | None = None,
    rule: Rule | None = None,
    attack: Attack | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    metrics: Sequence[str] = SHOWN,
    progress: Progress = lambda text, done, total: None,
) -> SweepResult:
    """Simulate every combination of some keys, for several seeds.

    One combination with one seed is a cell. A cell that fails is logged, and listed in the result.

    Parameters
    ----------
    scenario
        What every cell starts from.
    vary
        {"section.key": values}. None is a key's default, and values given as a dictionary are
        labelled by its keys. A rule or an attack may be a callable.
    runs
        How many seeds, from the scenario's on.
    out
        A folder for the tables and the picture, in which finished cells are kept and reused.
    rule, attack
        A function or a class of your own, for every cell.
    workers
        How many local processes; by default one for each core.
    scheduler
        The address of a Dask cluster to use instead.
    overwrite
        Whether to discard an earlier sweep in `out`.
    metrics
        The figures to draw.
    progress
        Called with a text, the cells done and their total.
    """
    metrics = [metrics] if isinstance(metrics, str) else list(metrics) or SHOWN
    if wrong := [name for name in metrics if name not in METRICS]:
        raise InputError(unknown("metric", wrong[0], METRICS))
    own = {key: given for key, given in {RULE: rule, ATTACK: attack}.items() if given is not None}
    grid = build_grid(scenario, vary, runs, own)
    with nullcontext() if out is None else locked(Path(out)):
        store = None if out is None else Store(Path(out), grid, overwrite=overwrite)
        warn_of(cell.scenario for cell in grid.cells[:: len(grid.seeds)])
        outcomes, reused = _complete(grid, store, workers, scheduler, progress)
        result = collect(grid, outcomes, reused)
        if out is not None and store is not None:
            from fleetlqr_lab.sweeps.heat_map import write_heat_map

            store.begin()
            write_tables(Path(out), result, outcomes)
            write_heat_map(Path(out, HEAT_MAP), result, metrics)
    return result


def _complete(
    grid: Grid, store: Store | None, workers: int | None, scheduler: str | None, progress: Progress
) -> tuple[list[Outcome], int]:
    """Every cell's outcome, and how many of them were in the store."""
    outcomes: dict[int, Outcome] = {
        index: figures
        for index, cell in enumerate(grid.cells)
        if store is not None and (figures := store.load(cell))
    }
    total, reused, failed = len(grid.cells), len(outcomes), 0
    missing = [index for index in range(total) if index not in outcomes]
    places = list(itertools.product(*grid.axes.values(), grid.seeds))
    progress(f"{total} cells: {reused} stored, {len(missing)} to run", reused, total)
    cells = [grid.cells[index] for index in missing]
    with closing(run_jobs(measure, cells, workers=workers, scheduler=scheduler)) as finished:
        for job, outcome in finished:
            outcomes[missing[job]] = outcome
            if isinstance(outcome, Exception):
                failed += 1
                place = dict(zip([*grid.axes, "seed"], places[missing[job]], strict=True))
                log.warning("%s failed: %s", describe(place), explain(outcome))
            elif store is not None:
                store.save(cells[job], outcome)
            text = f"{len(outcomes)} of {total} cells" + f", {failed} failed" * (failed > 0)
            progress(text, len(outcomes), total)
    return [outcomes[index] for index in range(total)], reused
