"""Named columns, whatever format they came in, and how errors name a place in them."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias

from fleetlqr.errors import InputError, unknown
from fleetlqr.maths.arrays import Array
from fleetlqr_client.logs.request import alternatives, endings, matches

_SHOWN = 5
# From some columns, those of them to keep as text, and the decimal mark, to a pandas series for
# each column: numbers or dates where all of it is, or else its cells. Text may be whole numbers.
Parser: TypeAlias = Callable[[Collection[int], Collection[int], str], Mapping[int, Any]]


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
    groups = groupby(enumerate(lines), lambda pair: pair[1] - pair[0])
    runs = [[line for _, line in group] for _, group in groups]
    shown = ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs[:_SHOWN])
    rest = sum(map(len, runs[_SHOWN:]))
    more = f" and {rest} more" if rest else ""
    return f"{path}, {path.row}{'s' * (len(lines) != 1)} {shown}{more}"


def listed(things: Iterable[object]) -> str:
    things = list(dict.fromkeys(things))
    rest = len(things) - _SHOWN
    return ", ".join(map(str, things[:_SHOWN])) + f" and {rest} more" * (rest > 0)


@dataclass(frozen=True)
class Table:
    path: Place
    names: list[str]  # one a column, "" where it has none
    units: list[str]  # likewise
    sample: list[list[str]]  # the cells of some early rows
    lines: Array  # the number of each row's line or record
    parse: Parser
    title: str = ""  # its file or topic, by which a column can be told from others of its name
    header: int | None = None  # the number of the line of names
    delimiter: str | None = None  # None if its numbers were never delimited text
    usual_unit: str = "s"  # of time in whole numbers, in its format
    empty: Sequence[int] = ()  # lines with delimiters only
    damaged: Sequence[int] = ()  # lines that are cut short, hold only text or repeat the header
    warnings: Sequence[str] = ()
    # By column, the topic and joint that it measures, in a format that says so.
    origins: Mapping[int | None, str] = field(default_factory=dict)

    @property
    def top(self) -> str:
        return str(self.path) if self.header is None else f"{self.path}, line {self.header}"

    @property
    def full_names(self) -> list[str]:
        return [".".join(filter(None, (self.title, name))) for name in self.names]

    def label(self, column: int) -> str:
        name = self.names[column]
        return f"column {name!r}" if name else f"column {column + 1}"

    def find(self, column: str, *, by_ending: bool = True) -> int | None:
        """The index of the first alternative in `column` that the table has."""
        names = self.names
        for option in [column] if column and column in names else alternatives(column):
            found = matches(names, option)
            if not found and option.isdecimal() and 1 <= int(option) <= len(names):
                return int(option) - 1
            if not found and by_ending:
                found = endings(self.full_names, option)
            if len(found) > 1:
                choices = " or ".join(f"{names[i]!r} (column {i + 1})" for i in found)
                raise InputError(
                    f"{self.top}: {option!r} could be {choices}; give the exact name, or the "
                    "column's number (from 1)"
                )
            if found:
                return found[0]
        return None


class NoColumnError(InputError):
    """The file is fine, but lacks a column."""


def no_column(tables: Sequence[Table], column: str) -> NoColumnError:
    if len(tables) > 1:
        known = [name for table in tables for name in table.full_names]
        places = listed(table.path for table in tables)
        return NoColumnError(f"{places}: {unknown('column', column, known)}")
    (table,) = tables
    by_number = f"give a number from 1 to {len(table.names)} (columns count from 1)"
    if not (known := [name for name in table.names if name]):
        cause = f"no column {column!r}, and the file has no header; {by_number}"
        return NoColumnError(f"{table.top}: {cause}")
    return NoColumnError(f"{table.top}: {unknown('column', column, known)}. Or {by_number}")
