from pathlib import Path
from typing import Annotated

import typer

from fleetlqr.errors import InputError


def mode(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A server's --out.")],
    word: Annotated[str, typer.Argument(metavar="MODE", help="learn, freeze or baseline.")],
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME...]", help="Members. Default: all.")
    ] = None,
) -> None:
    """Stop plants from experimenting (freeze) or from correcting (baseline), or let them learn."""
    from fleetlqr.errors import unknown
    from fleetlqr.protocol.conditions import Mode
    from fleetlqr.storage.run_folder import JOURNAL
    from fleetlqr_server.rounds.admission import Modes
    from fleetlqr_server.stored.entries import Entries, members_in, too_old_in
    from fleetlqr_server.stored.orders import giving_orders, read_modes, write_modes

    chosen = Mode.checked(word)
    if not (folder / JOURNAL).exists():
        raise InputError(f"{folder} has no {JOURNAL}; give the --out of a server")
    if not names:
        with giving_orders(folder):
            write_modes(folder, Modes(chosen))  # first, since a stop must not wait for the journal
        print(f"All members, and any that join later: {chosen}.")
    try:
        head = Entries(folder / JOURNAL).read()["head"]
    except InputError as error:
        if names:
            raise
        print(f"The order is given, but who is too old to obey is not known: {error}")
        return
    if names:
        known = members_in(head)
        for name in names:
            if name not in known:
                raise InputError(unknown("member", name, sorted(known)))
        with giving_orders(folder):
            modes = read_modes(folder)
            write_modes(
                folder, Modes(modes.everyone, {**modes.names, **dict.fromkeys(names, chosen)})
            )
        print(
            f"{', '.join(names)}: {chosen}. Members with no order of their own: {modes.everyone}."
        )
    print("Connected plants obey within two seconds, and the others when they next connect.")
    if "too_old" not in head:
        print("But the server of this folder is too old to pass it on: upgrade it to 0.7 or later.")
    elif old := sorted(name for name in too_old_in(head) if not names or name in names):
        print(f"Too old to obey, until upgraded to 0.7 or later: {', '.join(old)}")
