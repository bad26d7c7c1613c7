from pathlib import Path
from typing import Annotated

import typer

from fleetlqr.errors import InputError


def remove(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A standing server's --out.")],
    names: Annotated[list[str], typer.Argument(metavar="NAME...", help="Members to remove.")],
    undo: Annotated[bool, typer.Option("--undo", help="Let these names join again.")] = False,
) -> None:
    """Remove members and their reports from a standing fleet, and keep them out."""
    from fleetlqr.errors import unknown
    from fleetlqr_lab.report import read_summary
    from fleetlqr_server.stored.orders import giving_orders, read_removals, write_removals

    run = read_summary(folder).runs[0]
    if run.as_of is None:
        raise InputError(f"{folder} does not hold a standing fleet")
    with giving_orders(folder):
        removed = read_removals(folder)
        known = removed if undo else removed | {client.name for client in run.clients}
        for name in names:
            if name not in known:
                raise InputError(
                    unknown("removed member" if undo else "member", name, sorted(known))
                )
        write_removals(folder, removed.difference(names) if undo else removed.union(names))
    done = "may join again" if undo else "removed"
    print(f"{', '.join(names)}: {done}. A running server obeys within a second.")
