from pathlib import Path
from typing import Annotated

import typer

from fleetlqr.errors import InputError


def backup(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A standing server's --out.")],
    copy: Annotated[Path, typer.Argument(metavar="COPY", help="A new folder for the backup.")],
) -> None:
    """Copy a standing fleet, even while it runs. To restore it, start a server on the copy."""
    from tempfile import TemporaryDirectory

    from fleetlqr.storage.atomic import make_folder, sync_folder, write_atomically
    from fleetlqr.storage.run_folder import JOURNAL, MODES, REMOVED, SUMMARY
    from fleetlqr_server.stored.entries import Entries
    from fleetlqr_server.stored.orders import read_modes, read_removals

    if not (folder / JOURNAL).exists() or "members" not in Entries(folder / JOURNAL).read()["head"]:
        raise InputError(f"{folder} does not hold a standing fleet")
    if copy.exists():
        raise InputError(f"{copy} exists already; name a new folder")
    read_modes(folder), read_removals(folder)  # no server would start on a copy of damaged orders
    try:
        make_folder(copy.parent)
        spare_folder = TemporaryDirectory(prefix=f".{copy.name}.", dir=copy.parent)
    except OSError as error:
        raise InputError(f"cannot make a folder in {copy.parent}: {error.strerror}") from None
    # The copy gets its name only once it is whole, and has been read back.
    with spare_folder as spare:
        make_folder(draft := Path(spare, "draft"))
        Entries(folder / JOURNAL).copy_to(journal := Path(spare, JOURNAL))
        members = Entries(journal).read()["head"]["members"]
        for source in (journal, *(folder / name for name in (SUMMARY, REMOVED, MODES))):
            if source.exists():
                write_atomically(draft / source.name, source.read_bytes())
        draft.rename(copy)
    sync_folder(copy.parent)
    print(f"{copy} holds the fleet and its {len(members)} members.")
