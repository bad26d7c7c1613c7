"""The lines of a log, from a text file or from one sheet of a workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fleetlqr.errors import InputError
from fleetlqr.scenario.suggestions import unknown
from fleetlqr.storage.decoding import decode
from fleetlqr_client.logs.extra import require
from fleetlqr_client.logs.places import fault

_ZIP = b"PK\x03\x04"
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
_LONGEST_CELL = 5  # lines


def read_lines(
    path: Path, sheet: str | None, decimal: str | None, wanted: Sequence[str]
) -> list[str]:
    """Item i is line i + 1 of a text file, or row i + 1 of a sheet with tabs between its cells."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if data.startswith(_ZIP):
        return _sheet_lines(path, data, sheet, decimal or ".")
    text = decode(data, expected=wanted)
    if "\0" in text:
        # Fixed-width exports pad words with NULs. Beside a number, they may hide lost digits.
        text = re.sub(r"(?<=[^\W\d])\0+(?=[,;\t|\n])", "", text)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise fault(path, line, "binary data; save the log as CSV or .xlsx")
    lines = text.split("\n")
    if '"' in text:
        _join_wrapped_cells(lines)
    return lines


def _join_wrapped_cells(lines: list[str]) -> None:
    """Move a quoted cell that holds line breaks onto its first line, keeping line numbers."""
    for first, line in enumerate(lines):
        if line.count('"') % 2 and _OPEN_QUOTE.search(line):
            for last in range(first + 1, min(first + _LONGEST_CELL, len(lines))):
                if lines[last].count('"') % 2:
                    joined = " ".join(lines[first : last + 1])
                    lines[first : last + 1] = [joined] + [""] * (last - first)
                    break


def _sheet_lines(path: Path, data: bytes, sheet: str | None, decimal: str) -> list[str]:
    openpyxl = require("openpyxl")
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops, which hold no values.
            warnings.simplefilter("ignore", UserWarning)
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            chosen = _choose_sheet(path, book.worksheets, sheet)
            # Some writers declare a smaller range than they fill.
            chosen.reset_dimensions()
            rows = [[_cell_text(cell, decimal) for cell in row] for row in chosen.values]
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError) as error:
        raise InputError(f"{path} is not a readable workbook; save it as CSV or .xlsx") from error
    width = max(map(len, rows), default=0)
    return ["\t".join(row + [""] * (width - len(row))) for row in rows]


def _choose_sheet(path: Path, sheets: list[Any], wanted: str | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is None:
        filled = [sheet for sheet in sheets if _holds_numbers(sheet)] or sheets[:1]
        if len(filled) != 1:
            listed = ", ".join(sheet.title for sheet in filled)
            raise InputError(f"{path}: several sheets hold numbers ({listed}); choose with --sheet")
        return filled[0]
    for sheet in sheets:
        if sheet.title.casefold() == wanted.casefold():
            return sheet
    if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
        return sheets[int(wanted) - 1]
    raise InputError(f"{path}: {unknown('sheet', wanted, titles)}")


def _holds_numbers(sheet: Any) -> bool:
    return any(sum(isinstance(cell, int | float) for cell in row) > 1 for row in sheet.values)


def _cell_text(cell: object, decimal: str) -> str:
    if isinstance(cell, float):
        # The exponent keeps 1.234 from ever looking like a group of thousands.
        return f"{cell:.16e}".replace(".", decimal)
    return "" if cell is None else " ".join(str(cell).replace('"', "").split())
