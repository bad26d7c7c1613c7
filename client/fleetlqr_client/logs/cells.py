"""Turning cells into numbers, whichever decimal mark they use, or into labels."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr_client.logs.extra import require
from fleetlqr_client.logs.places import fault
from fleetlqr_client.logs.table import Table
from fleetlqr_client.logs.text.splitting import is_missing, is_number

_OTHER = {".": ",", ",": "."}
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other}'’ \xa0\u202f]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in _OTHER.items()
}
_SWITCH = {"true": 1.0, "false": 0.0}


def read_cells(
    table: Table, numeric: Collection[int], textual: Collection[int], decimal: str | None
) -> dict[int, Any]:
    """Arrays for the `numeric` columns, with NaN for a missing value; series for the rest."""
    mark = decimal or _shown_mark(row[i] for row in table.sample for i in numeric)
    mark = mark or ("." if table.delimiter is None else None)
    as_text = {*textual, *(() if mark else numeric)}
    frame = table.parse({*numeric, *textual}, as_text, mark or ".")
    mark = mark or _settle_mark(table, {column: frame[column] for column in numeric})
    values = {column: frame[column] for column in textual}
    for column in numeric:
        cells = frame[column]
        if cells.dtype.kind in "fiub":
            numbers = cells.to_numpy(dtype=float, na_value=np.nan)
        else:
            numbers = _convert(table, column, cells, mark, stated=decimal is not None)
        infinite = np.isinf(numbers)
        values[column] = np.where(infinite, np.nan, numbers) if infinite.any() else numbers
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


def _settle_mark(table: Table, frame: Mapping[int, Any]) -> str:
    """The mark of a file whose first rows do not show it."""
    columns = {column: cells.tolist() for column, cells in frame.items() if cells.dtype.kind == "O"}
    mark = _shown_mark(cell for cells in columns.values() for cell in cells) or _shown_mark(
        cell for row in table.sample for cell in row
    )
    if mark:
        return mark
    # Points group thousands only where semicolons separate cells.
    doubtful = ",." if table.delimiter == ";" else ","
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


def _convert(table: Table, column: int, cells: Any, mark: str, *, stated: bool) -> Array:
    numbers, filled = np.full(len(cells), np.nan), np.flatnonzero(cells.notna())
    for row, cell in zip(filled.tolist(), cells.iloc[filled].tolist(), strict=True):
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


def distinct_texts(cells: Any) -> tuple[Array, list[str]]:
    """For each cell its place among the texts, or -1 if it is empty; and the texts."""
    factorize = require("pandas").factorize
    codes, values = factorize(cells)
    whole = (int(v) if isinstance(v, float) and v.is_integer() else v for v in values)
    places, texts = factorize(np.array([str(v).strip() or None for v in whole], dtype=object))
    return np.r_[places, -1][codes], list(texts)
