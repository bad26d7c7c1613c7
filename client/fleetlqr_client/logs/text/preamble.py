"""Finding the delimiter, the header and the first row of data in the top of a file."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

from fleetlqr.errors import InputError
from fleetlqr_client.logs.columns import mentions
from fleetlqr_client.logs.formats.known import READ
from fleetlqr_client.logs.places import Place, fault
from fleetlqr_client.logs.text.lines import Lines
from fleetlqr_client.logs.text.splitting import (
    CLOCK,
    DATE,
    UNIT,
    WHITESPACE,
    is_value,
    is_word,
    split,
)
from fleetlqr_client.logs.timing.units import unit_in

# A spreadsheet's error, such as #N/A or #DIV/0!, is a cell.
_COMMENT = re.compile(r'[ \t"]*(?:#(?!N/A|[A-Z/0]+[!?])|%|//)')
_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
SAMPLE = 60  # rows
_STARTS_A_NUMBER = re.compile(r"""(?:^|[\s,;|"])[-+−.]?\d""")
_UNIT = re.compile(f"{UNIT}|-|")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int
    start: int  # index of the first line of data
    header: int | None  # index of the line of names
    names: list[str]  # one a column, "" where it has none
    units: list[str]  # likewise, from a row of units
    sample: list[list[str]]  # the cells of the first rows
    numeric: int  # the first column that holds values


def early_rows(lines: Iterable[str], number: re.Pattern[str] = _STARTS_A_NUMBER) -> list[str]:
    """Not the very first, so that a long list of settings above the data has no say."""
    numeric = (line for line in lines if number.search(line) and not is_comment(line))
    return list(islice(numeric, 10 * SAMPLE))[-SAMPLE:]


def likeliest_delimiter(rows: list[str]) -> str:
    return max(_DELIMITERS, key=lambda delimiter: _merit(rows, delimiter))


def find_layout(path: Place, lines: Lines, wanted: Sequence[str]) -> Layout:
    """`wanted`, the columns asked for, tells the header from a title of as many cells."""
    delimiter = likeliest_delimiter(top := early_rows(lines))
    rows = [row for line in top if sum(map(is_value, row := split(line, delimiter))) > 1]
    if not rows:
        raise InputError(
            f"{path}: no rows of numbers. Text needs one row a sample, with commas, semicolons, "
            f"tabs or spaces between its columns. {READ}"
        )
    width = Counter(map(len, rows)).most_common(1)[0][0]
    rows = [row for row in rows if len(row) == width]
    valued = [i for i in range(width) if 2 * sum(is_value(row[i]) for row in rows) >= len(rows)]
    start = next(
        (i for i, line in enumerate(lines) if _is_data(line, delimiter, width, valued)), None
    )
    if start is None:
        raise InputError(f"{path}: no column holds mostly numbers; remove the rows of text")
    above = list(islice(lines, start))
    header, names, units = _find_header(path, above, delimiter, rows[0], valued, wanted)
    return Layout(delimiter, width, start, header, names, units, rows, valued[0])


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def _merit(lines: list[str], delimiter: str) -> float:
    """How much of the text is values when split this way. A wrong delimiter glues them up."""
    rows = (list(filter(is_value, split(line, delimiter))) for line in lines)
    values = (cell for row in rows if len(row) > 1 for cell in row)
    # Spaces also occur inside names and notes, so they must do clearly better than the rest.
    weight = 0.7 if delimiter == WHITESPACE else 1.0
    return weight * sum(len(cell.replace(" ", "")) for cell in values)


def _is_data(line: str, delimiter: str, width: int, valued: list[int]) -> bool:
    if is_comment(line):
        return False
    row = split(line, delimiter)
    if len(row) < width:
        return False
    cells = [row[i] for i in valued]
    values = sum(map(is_value, cells))
    if not values or sum(map(is_word, cells)) > values:
        return False
    # A label and then values is a setting, or a header whose channels have numbers.
    spoilt_number = values == len(cells) - 1 and re.search(r"\d\W\d|^\d", cells[0]) is not None
    return spoilt_number or not is_word(cells[0])


def _find_header(
    path: Place,
    above: list[str],
    delimiter: str,
    example: list[str],
    valued: list[int],
    wanted: Sequence[str],
) -> tuple[int | None, list[str], list[str]]:
    width = len(example)
    every = {i: _header_cells(line, delimiter, example) for i, line in enumerate(above)}
    rows = {i: r for i, r in every.items() if sum(map(bool, r)) > 1 and any(map(is_word, r))}
    hits = {i: sum(mentions(row, name) for name in wanted) for i, row in rows.items()}
    fitting = [
        i
        for i, row in rows.items()
        if len(row) == width and (hits[i] or sum(not row[column] for column in valued) <= 1)
    ]
    blank = [""] * width
    if fitting:
        best = max(
            fitting, key=lambda i: (hits[i], not is_comment(above[i]), not _is_units(rows[i]), i)
        )
        below = [row for i, row in rows.items() if i > best and len(row) == width]
        units = next(filter(_is_units, below), below[0] if below else blank)
        others = [row for i, row in reversed(every.items()) if i != best and len(row) == width]
        timed = [next(filter(None, (unit_in(r[c]) for r in others)), "") for c in range(width)]
        return best, rows[best], [time or unit for time, unit in zip(timed, units, strict=True)]
    for i in reversed(rows):
        if len(rows[i]) != width and (hits[i] or not is_comment(above[i])):
            raise fault(
                path,
                i + 1,
                f"the header has {len(rows[i])} cells but the rows below have {width}; name every "
                "column, quote cells that hold the delimiter (decimal commas too), or start the "
                "line with # if it is a title",
            )
    return None, blank, blank


def _header_cells(line: str, delimiter: str, example: list[str]) -> list[str]:
    """The cells of a line above the data, of which `example` is a row."""
    width = len(example)
    text = re.sub(r"^ *(?:#+|%+(?![,;\t|])|//) *", "", line)
    row = split(text, delimiter)
    if delimiter == WHITESPACE:
        # Names with spaces in them: the columns are aligned, or only a unit follows the space.
        aligned, with_units = (
            re.split(boundary, text.strip()) for boundary in (r"\s{2,}|\t", r"\s+(?![\s(\[])")
        )
        date = _date_before_clock(example)
        for cells in (row,) if '"' in text else (aligned, with_units, row):
            if len(cells) == width:
                return cells
            if date is not None and len(cells) == width - 1:
                return [*cells[:date], "", *cells[date:]]
    while len(row) > width and not row[-1]:
        row.pop()
    return row


def _date_before_clock(row: list[str]) -> int | None:
    """Where splitting at spaces has made two cells of one timestamp."""
    for i, (left, right) in enumerate(pairwise(row)):
        if re.fullmatch(DATE, left) and re.match(CLOCK, right):
            return i
    return None


def _is_units(row: list[str]) -> bool:
    return 2 * sum(_UNIT.fullmatch(cell) is not None for cell in row) > len(row)
