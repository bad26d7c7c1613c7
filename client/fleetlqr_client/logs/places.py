"""Naming places in a file, for errors and warnings."""

from collections.abc import Sequence
from typing import NamedTuple

from fleetlqr.errors import InputError

_SHOWN = 5


class Place(NamedTuple):
    """A file, or a part of one. It prints as its name."""

    name: str
    row: str = "line"  # what its rows are called

    def __str__(self) -> str:
        return self.name


def fault(path: Place, line: int, message: str) -> InputError:
    return InputError(f"{path}, {path.row} {line}: {message}")


def at_lines(path: Place, lines: Sequence[int]) -> str:
    """Such as "run.csv, lines 4-6, 9", from ascending line numbers."""
    runs: list[list[int]] = []
    for line in lines:
        if runs and line == runs[-1][1] + 1:
            runs[-1][1] = line
        else:
            runs.append([line, line])
    shown = ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in runs[:_SHOWN])
    rest = sum(b - a + 1 for a, b in runs[_SHOWN:])
    more = f" and {rest} more" if rest else ""
    return f"{path}, {path.row}{'s' * (len(lines) != 1)} {shown}{more}"


def listed(things: Sequence[object]) -> str:
    rest = len(things) - _SHOWN
    return ", ".join(map(str, things[:_SHOWN])) + f" and {rest} more" * (rest > 0)
