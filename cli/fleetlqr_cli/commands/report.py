from pathlib import Path
from typing import Annotated

import typer

from fleetlqr.errors import InputError
from fleetlqr_cli.output.terminal import print_columns

_COMPARISON = Path("comparison.html")


def report(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="Folders that hold a summary.json.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help=f"Default: DIR/report.html, or {_COMPARISON} for several."
        ),
    ] = None,
) -> None:
    """Rebuild the HTML report of a run, or compare several runs on one page."""
    from fleetlqr.storage.run_folder import REPORT
    from fleetlqr_lab.report import headlines, read_summary, write_report

    summaries = {folder.resolve(): read_summary(folder) for folder in folders}
    path = out or (folders[0] / REPORT if len(folders) == 1 else _COMPARISON)
    _prepare(path)
    labelled = dict(zip(_labels(list(summaries)), summaries.values(), strict=True))
    write_report(labelled, path.resolve())
    if len(labelled) > 1:
        table = headlines.outcomes(labelled)
        print_columns(table, "<".ljust(len(table[0]), ">"))
    print(f"Report: {path}")


def _labels(folders: list[Path]) -> list[str]:
    """The shortest ends of the paths that tell the folders apart."""
    for length in range(1, max(len(folder.parts) for folder in folders)):
        labels = [str(Path(*folder.parts[-length:])) for folder in folders]
        if len(set(labels)) == len(labels):
            return labels
    return list(map(str, folders))


def _prepare(path: Path) -> None:
    from fleetlqr.storage.run_folder import JOURNAL, SUMMARY

    if path.resolve().name in (SUMMARY, JOURNAL):
        raise InputError(f"{path} is where a run keeps its results; choose another --out")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file; give --out a name such as {_COMPARISON}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot use {path.parent} as a folder: {error.strerror}") from None
