"""An operator's lists of names: JSON with `format` and `names`."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fleetlqr.errors import InputError
from fleetlqr.storage.atomic import write_atomically


def read_list(
    path: Path,
    version: int,
    fits: Callable[[object], bool],
    remedy: str = "delete it to let everyone back in",
) -> Any:
    """Its `names`, which must fit; None if there is no such file."""
    try:
        content = json.loads(path.read_bytes())
        found, names = content["format"], content.get("names")
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, LookupError, TypeError, RecursionError):
        found, names = version, None
    if found != version:
        raise InputError(f"{path} has format {found!r:.20}; upgrade fleetlqr")
    if not fits(names):
        raise InputError(f"{path} is damaged; restore it, or {remedy}")
    return names


def write_list(path: Path, version: int, names: object) -> None:
    """A server that runs as another user must be able to read it, whatever the umask."""
    content = json.dumps({"format": version, "names": names}, indent=1, sort_keys=True)
    write_atomically(path, f"{content}\n".encode(), mode=0o644, exactly=True)
