"""The rows of data in a file, each with its line number."""

import csv
import io
import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fleetlqr_client.logs.extra import require
from fleetlqr_client.logs.places import at_lines, fault
from fleetlqr_client.logs.text.preamble import Layout, find_layout, is_comment
from fleetlqr_client.logs.text.splitting import WHITESPACE, is_value, is_word, split

_SUMMARY = re.compile(r"\W*(?:total|sum|mean|average|avg|min|max|count|std)", re.IGNORECASE)
_NUMERIC_START = frozenset("0123456789-+.")


@dataclass(frozen=True)
class Table:
    path: Path
    layout: Layout
    rows: list[str]
    lines: NDArray[np.int64]  # the line number of each row
    empty: list[int]  # lines with delimiters only
    damaged: list[int]  # lines that are cut short, hold only text or repeat the header
    warnings: list[str]

    def label(self, column: int) -> str:
        name = self.layout.names[column]
        return f"column {name!r}" if name else f"column {column + 1}"

    def parse(self, columns: Collection[int], as_text: Collection[int], decimal: str) -> Any:
        """A data frame of these columns: numbers where all of a column is, or else text."""
        pandas = require("pandas")
        delimiter = self.layout.delimiter
        with warnings.catch_warnings():
            # A column of mixed types is read again, cell by cell.
            warnings.simplefilter("ignore", pandas.errors.DtypeWarning)
            return pandas.read_csv(
                io.BytesIO("\n".join(self.rows).encode()),
                sep=r"\s+" if delimiter == WHITESPACE else delimiter,
                header=None,
                usecols=sorted(columns),
                dtype=dict.fromkeys(as_text, object),
                decimal=decimal,
                skipinitialspace=True,
            )


def read_table(path: Path, lines: list[str], wanted: Sequence[str]) -> Table:
    layout = find_layout(path, lines, wanted)
    end = _end_of_data(lines, layout)
    notes = []
    if footer := [i + 1 for i in range(end, len(lines)) if _has_content(lines[i], layout)]:
        notes.append(f"{at_lines(path, footer)}: not a full row of data; left out")
    if layout.header is None and _counts_columns(split(lines[layout.start], layout.delimiter)):
        notes.append(f"{at_lines(path, [layout.start + 1])}: only numbers the columns; left out")
        layout = replace(layout, start=layout.start + 1)

    keep = np.ones(end, dtype=bool)
    keep[: layout.start] = False
    empty, damaged = [], []
    for i in _unusual(lines, layout, end):
        if not _has_content(lines[i], layout):
            keep[i] = False
            has_cells = layout.delimiter != WHITESPACE and layout.delimiter in lines[i]
            if has_cells and not is_comment(lines[i]):
                empty.append(i + 1)
        elif not _is_whole(path, lines[i], i + 1, layout):
            keep[i] = False
            damaged.append(i + 1)
    kept = np.flatnonzero(keep)
    return Table(path, layout, [lines[i] for i in kept.tolist()], kept + 1, empty, damaged, notes)


def _unusual(lines: list[str], layout: Layout, end: int) -> list[int]:
    """The lines that need a closer look. Most pass this quick test, which keeps long logs fast."""
    delimiter, width = layout.delimiter, layout.width
    body = enumerate(lines[layout.start : end], layout.start)
    if delimiter == WHITESPACE:
        return [
            i
            for i, line in body
            if len(cells := line.split()) != width
            or cells[0][0] not in _NUMERIC_START
            or '"' in line
        ]
    return [
        i
        for i, line in body
        if line.count(delimiter) != width - 1 or line[0] not in _NUMERIC_START or '"' in line
    ]


def _has_content(line: str, layout: Layout) -> bool:
    return bool(line.replace(layout.delimiter, "").replace('"', "").strip()) and not is_comment(
        line
    )


def _is_whole(path: Path, line: str, number: int, layout: Layout) -> bool:
    if '"' in line and _leaves_quote_open(line, layout.delimiter):
        raise fault(path, number, 'a quote (") is never closed; close or remove it')
    cells = split(line, layout.delimiter)
    if cells == layout.names or (any(map(is_word, cells)) and not any(map(is_value, cells))):
        return False
    if any(cells[layout.width :]):
        raise fault(
            path,
            number,
            f"{len(cells)} cells where other rows have {layout.width}; remove the extra ones, "
            "quote cells that hold the delimiter, or start the line with #",
        )
    return len(cells) >= layout.width


def _leaves_quote_open(line: str, delimiter: str) -> bool:
    """Whether the parser would swallow the following rows into one cell."""
    text = line.replace("\t", " ") if delimiter == WHITESPACE else line
    return len(list(csv.reader([text, "next"], delimiter=delimiter, skipinitialspace=True))) == 1


def _end_of_data(lines: list[str], layout: Layout) -> int:
    """The index after the last full row: totals, notes or half a row may follow it."""
    for end in range(len(lines), layout.start + 1, -1):
        line = lines[end - 1]
        cells = split(line, layout.delimiter)
        if (
            len(cells) >= layout.width
            and any(map(is_value, cells))
            and not is_comment(line)
            and not (_SUMMARY.match(line) and not _SUMMARY.match(lines[layout.start]))
        ):
            return end
    return layout.start + 1


def _counts_columns(cells: list[str]) -> bool:
    """Whether this is the header 0,1,2,… that pandas writes for columns with no names."""
    counted = cells if cells[0] else cells[1:]
    return len(cells) > 2 and counted == [str(i) for i in range(len(counted))]
