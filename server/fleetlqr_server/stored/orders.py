"""The operator's orders: who is removed from a standing fleet, and in which mode each plant runs.

They are files in the fleet's folder, and not calls: whoever may write there is the operator, and an
order holds whether or not the server is running.
"""

from collections.abc import Collection
from pathlib import Path

from fleetlqr.protocol.conditions import Mode
from fleetlqr.storage.lists import read_list, write_list
from fleetlqr.storage.run_folder import MODES, REMOVED
from fleetlqr_server.rounds.admission import Modes

FORMAT = 1
_EVERYONE = ""  # no member has this name


def read_removals(folder: Path) -> frozenset[str]:
    def fits(names: object) -> bool:
        return isinstance(names, list) and all(isinstance(name, str) for name in names)

    return frozenset(read_list(folder / REMOVED, FORMAT, fits) or ())


def write_removals(folder: Path, names: Collection[str]) -> None:
    write_list(folder / REMOVED, FORMAT, sorted(names))


def read_modes(folder: Path) -> Modes:
    def fits(names: object) -> bool:
        return isinstance(names, dict) and all(word in list(Mode) for word in names.values())

    words = read_list(folder / MODES, FORMAT, fits, "set the mode of all members again") or {}
    names = {name: Mode(word) for name, word in words.items()}
    return Modes(names.pop(_EVERYONE, Mode.LEARN), names)


def write_modes(folder: Path, modes: Modes) -> None:
    write_list(folder / MODES, FORMAT, {_EVERYONE: modes.everyone, **modes.names})
