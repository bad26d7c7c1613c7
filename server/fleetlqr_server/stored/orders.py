"""The operator's orders: who is removed from a standing fleet, and in which mode each plant runs.

They are files in the fleet's folder, and not calls: whoever may write there is the operator, and an
order holds whether or not the server is running.
"""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from fleetlqr.errors import InputError
from fleetlqr.protocol.conditions import Mode
from fleetlqr.storage.lists import read_list, write_list
from fleetlqr.storage.run_folder import MODES, REMOVED
from fleetlqr_server.rounds.admission import Modes

FORMAT = 1
_EVERYONE = ""  # no member has this name
_PATIENCE = 5  # seconds


@contextmanager
def giving_orders(folder: Path) -> Iterator[None]:
    """Commands take turns, so that none undoes another's. A stop goes ahead even with no lock."""
    with ExitStack() as held:
        with suppress(OSError):
            held.enter_context(FileLock(folder / ".orders.lock", timeout=_PATIENCE))
        yield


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


class ModeReader:
    """For a running server, which must not take a file that has vanished for an order to learn."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._last = folder, Modes()

    def __call__(self) -> Modes:
        modes, path = read_modes(self._folder), self._folder / MODES
        if modes != self._last and not path.exists():
            raise InputError(f"{path} is gone; set the mode of all members again")
        self._last = modes
        return modes


def write_modes(folder: Path, modes: Modes) -> None:
    write_list(folder / MODES, FORMAT, {_EVERYONE: modes.everyone, **modes.names})
