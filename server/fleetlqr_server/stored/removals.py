"""The names that an operator has removed from a standing fleet.

They are a file in the fleet's folder, and not a call: whoever may write there is the operator.
"""

import json
from collections.abc import Collection
from pathlib import Path

from fleetlqr.errors import InputError
from fleetlqr.storage.atomic import write_atomically
from fleetlqr.storage.run_folder import REMOVED

FORMAT = 1


def read_removals(folder: Path) -> frozenset[str]:
    path = folder / REMOVED
    try:
        content = json.loads(path.read_bytes())
        version, names = content["format"], content.get("names")
    except FileNotFoundError:
        return frozenset()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, LookupError, TypeError, RecursionError):
        version, names = FORMAT, None
    if version != FORMAT:
        raise InputError(f"{path} has format {version!r:.20}; upgrade fleetlqr")
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{path} is damaged; restore it, or delete it to let everyone back in")
    return frozenset(names)


def write_removals(folder: Path, names: Collection[str]) -> None:
    content = {"format": FORMAT, "names": sorted(names)}
    write_atomically(folder / REMOVED, json.dumps(content, indent=1).encode() + b"\n")
