"""The names whose keys no longer count.

The list says how often each name has been revoked, and a certificate how often its name had been
when it was issued. So all earlier keys of a name go at once, and no clock plays a part.
"""

from collections.abc import Sequence
from pathlib import Path

from fleetlqr.errors import InputError, unknown
from fleetlqr.storage.lists import read_list, write_list
from fleetlqr.storage.locking import locked
from fleetlqr.tls.credentials import AUTHORITY, SERVER, check_client_name

REVOKED = "revoked.json"
FORMAT = 1


def read_revocations(folder: Path) -> dict[str, int]:
    def fits(names: object) -> bool:
        return isinstance(names, dict) and all(type(n) is int and n > 0 for n in names.values())

    return dict(read_list(folder / REVOKED, FORMAT, fits) or {})


def revoke(folder: Path, names: Sequence[str]) -> None:
    """Their files go too, so that they can be issued again."""
    for name in names:
        check_client_name(name)
    if not (folder / f"{AUTHORITY}.crt").exists():
        raise InputError(f"{folder} is not a folder of certificates: it has no {AUTHORITY}.crt")
    with locked(folder):
        revoked = read_revocations(folder)
        known = {path.stem for path in folder.glob("*.crt")} - {AUTHORITY, SERVER} | revoked.keys()
        for name in names:
            if name not in known:
                remedy = "If its files are lost, issue it first with --client"
                raise InputError(f"{unknown('client', name, sorted(known))}. {remedy}")
        revoked |= {name: revoked.get(name, 0) + 1 for name in names}
        write_list(folder / REVOKED, FORMAT, revoked)
        for name in names:
            for suffix in ("key", "crt"):
                (folder / f"{name}.{suffix}").unlink(missing_ok=True)
