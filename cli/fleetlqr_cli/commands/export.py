from pathlib import Path
from typing import Annotated

import typer

from fleetlqr.errors import InputError


def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of identify.")],
    to: Annotated[str, typer.Option(metavar="c|python|json", help="The form to write.")],
    plant: Annotated[
        str | None, typer.Option(metavar="NAME", help="Needed if DIR has several.")
    ] = None,
    prefix: Annotated[str, typer.Option(metavar="NAME", help="Starts each C name.")] = "fleetlqr",
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: standard output.")
    ] = None,
) -> None:
    """Write a recorded plant's control law as C, Python or JSON."""
    from fleetlqr.storage.atomic import write_atomically
    from fleetlqr.storage.run_folder import JOURNAL, SUMMARY
    from fleetlqr_lab.export import exported

    text = exported(folder, plant, to, prefix)
    if out is None:
        print(text)
    elif out.resolve().name in (SUMMARY, JOURNAL) or (out.exists() and not out.is_file()):
        raise InputError(f"{out} holds a run's results, or is not a file; choose another --out")
    else:
        write_atomically(out.resolve(), f"{text}\n".encode())
