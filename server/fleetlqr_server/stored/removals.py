"""The names that an operator has removed from a standing fleet.

They are a file in the fleet's folder, and not a call: whoever may write there is the operator.
"""

import json
from collections.abc import Collection
from pathlib import Path

from fleetlqr.storage.atomic import write_atomically
from fleetlqr.storage.lists import read_list
from fleetlqr.storage.run_folder import REMOVED

FORMAT = 1


def read_removals(folder: Path) -> frozenset[str]:
    def fits(names: object) -> bool:
        return isinstance(names, list) and all(isinstance(name, str) for name in names)

    return frozenset(read_list(folder / REMOVED, FORMAT, fits) or ())


def write_removals(folder: Path, names: Collection[str]) -> None:
    content = {"format": FORMAT, "names": sorted(names)}
    write_atomically(folder / REMOVED, json.dumps(content, indent=1).encode() + b"\n")
