"""Finding the column that the user means."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path

from fleetlqr.errors import InputError
from fleetlqr.scenario.suggestions import unknown

_UNIT = re.compile(r"\s*(?:[(\[{（]([^()\[\]{}]*)[)\]}）]|(?:/| in )\s*(\S+))\s*$")


def split_unit(name: str) -> tuple[str, str]:
    """("y", "deg/s") from "y [deg/s]", "y (deg/s)" or "y / deg/s"."""
    found = _UNIT.search(name)
    if not found or not found.start():
        return name, ""
    unit = (found[1] or found[2] or "").strip()
    # x[1] and dx/dt are not x and dx.
    return (name, "") if unit.isdecimal() or unit == "dt" else (name[: found.start()], unit)


def squeeze(name: str) -> str:
    return re.sub(r"[\s_\-'\"\u200b]", "", unicodedata.normalize("NFKC", name).casefold())


def matches(names: Sequence[str], wanted: str) -> list[int]:
    """The columns that have this name, under the strictest comparison that finds any."""
    comparisons: tuple[Callable[[str], bool], ...] = (
        lambda name: name == wanted,
        lambda name: split_unit(name)[0] == wanted,
        lambda name: squeeze(name) == squeeze(wanted),
        lambda name: squeeze(split_unit(name)[0]) == squeeze(wanted),
        lambda name: squeeze(name) == squeeze(split_unit(wanted)[0]),
    )
    for same in comparisons:
        if found := [i for i, name in enumerate(names) if name and same(name)]:
            return found
    return []


def alternatives(column: str) -> list[str]:
    return [part.strip() for part in column.split("|") if part.strip()]


def find_column(path: Path, header: int | None, names: Sequence[str], column: str) -> int:
    """The index of the first alternative in `column` that the file has."""
    place = str(path) if header is None else f"{path}, line {header + 1}"
    options = [column] if column and column in names else alternatives(column)
    for option in options:
        found = matches(names, option)
        if len(found) > 1:
            listed = " or ".join(f"{names[i]!r} (column {i + 1})" for i in found)
            raise InputError(
                f"{place}: {option!r} could be {listed}; give the exact name, or the column's "
                "number (from 1)"
            )
        if found:
            return found[0]
        if option.isdecimal() and 1 <= int(option) <= len(names):
            return int(option) - 1
    by_number = f"give a number from 1 to {len(names)} (columns count from 1)"
    if header is None:
        raise InputError(f"{place}: no column {column!r}, and the file has no header; {by_number}")
    known = [name for name in names if name]
    raise InputError(f"{place}: {unknown('column', column, known)}. Or {by_number}")
