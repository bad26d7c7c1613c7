from pathlib import Path
from typing import Annotated

import typer

from fleetlqr.errors import RunError
from fleetlqr_cli.arguments import options
from fleetlqr_cli.output.terminal import progress


def sweep(
    scenario_file: options.ScenarioFile = None,
    *,
    vary: Annotated[
        list[str],
        typer.Option(metavar="KEY=V1,V2,...", help="A scenario key and its values. May repeat."),
    ],
    runs: Annotated[int, typer.Option(min=1, help="How many seeds, from the scenario's on.")] = 1,
    out: options.Out = Path("runs/sweep"),
    overrides: options.Overrides = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="How many local processes. Default: one per core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate a grid of settings and seeds. Started again on the same DIR, it resumes."""
    from fleetlqr_lab.sweeps import runner
    from fleetlqr_lab.sweeps.axis_text import parse_axes
    from fleetlqr_lab.sweeps.cache import HEAT_MAP, TABLE

    axes = parse_axes(vary)
    scenario = options.read_scenario(scenario_file, overrides)
    with progress() as show:
        result = runner.sweep(
            scenario,
            axes,
            runs=runs,
            out=out,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            progress=show,
        )
    total, failed = result.metrics["regret"].size, len(result.failures)
    computed = total - failed - result.reused
    print(f"{total} cells: {computed} computed, {result.reused} reused, {failed} failed")
    print(f"Results: {out / TABLE}\nHeat map: {out / HEAT_MAP}")
    if failed:
        raise RunError(
            f"{failed} of {total} cells failed: see the failure column of {out / TABLE}; "
            "the same command tries them again"
        )
