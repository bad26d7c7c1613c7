"""Turning cells into numbers, whichever decimal mark they use."""

import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr_client.logs.places import fault
from fleetlqr_client.logs.text.rows import Table
from fleetlqr_client.logs.text.splitting import is_missing, is_number

_OTHER = {".": ",", ",": "."}
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other}'’ \xa0\u202f]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in _OTHER.items()
}
_SWITCH = {"true": 1.0, "false": 0.0}


def read_numbers(table: Table, columns: Collection[int], decimal: str | None) -> dict[int, Array]:
    """Each column's values, with NaN for a missing one."""
    mark = decimal or _shown_mark(row[i] for row in table.layout.sample for i in columns)
    frame = table.parse(columns, () if mark else columns, mark or ".")
    mark = mark or _settle_mark(table, frame)
    values = {}
    for column in columns:
        cells = frame[column]
        if cells.dtype.kind in "fiub":
            numbers = cells.to_numpy(dtype=float)
        else:
            numbers = _convert(table, column, cells.tolist(), mark, stated=decimal is not None)
        values[column] = np.where(np.isfinite(numbers), numbers, np.nan)
    return values


def _shown_mark(cells: Iterable[object]) -> str | None:
    """The decimal mark of the first number that can be read in only one way."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            text = cell.strip()
            if is_number(text) and not _EITHER.fullmatch(text):
                last = max(".,", key=text.rfind)
                return last if text.count(last) == 1 else _OTHER[last]
    return None


def _settle_mark(table: Table, frame: Any) -> str:
    """The mark of a file whose first rows do not show it."""
    columns = {column: frame[column].tolist() for column in frame}
    mark = _shown_mark(cell for cells in columns.values() for cell in cells) or _shown_mark(
        cell for row in table.layout.sample for cell in row
    )
    if mark:
        return mark
    # Points group thousands only where semicolons separate cells.
    doubtful = ",." if table.layout.delimiter == ";" else ","
    for column, cells in columns.items():
        for row, cell in enumerate(cells):
            if isinstance(cell, str) and _EITHER.fullmatch(cell) and cell[-4] in doubtful:
                raise fault(
                    table.path,
                    table.lines[row],
                    f"{cell!r} in {table.label(column)} could be {cell[:-4]}.{cell[-3:]} or "
                    f"{cell[:-4]}{cell[-3:]}; give the decimal mark: --decimal , or --decimal .",
                )
    return "."


def _convert(table: Table, column: int, cells: list[object], mark: str, *, stated: bool) -> Array:
    numbers = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            numbers[row] = cell if isinstance(cell, float) else _number(str(cell), mark, stated)
        except ValueError:
            fix = (
                f"the file's decimal mark is {mark!r}: use one mark throughout, or give --decimal"
                if is_number(str(cell).strip())
                else "correct it, or empty the cell to split the log there"
            )
            message = f"{cell!r} in {table.label(column)} is not a number; {fix}"
            raise fault(table.path, table.lines[row], message) from None
    return numbers


def _number(cell: str, mark: str, stated: bool) -> float:
    text = cell.strip().replace("−", "-")
    if _GROUPED[mark].fullmatch(text) and (stated or not _EITHER.fullmatch(text)):
        text = re.sub(rf"[^-\d{mark}]", "", text)
    if _OTHER[mark] in text or "_" in text:
        raise ValueError(text)
    try:
        return float(text.replace(mark, "."))
    except ValueError:
        if is_missing(text):
            return np.nan
        if text.lower() in _SWITCH:
            return _SWITCH[text.lower()]
        raise
