"""One sheet of a workbook, as text."""

import warnings
from typing import Any

from fleetlqr.errors import InputError
from fleetlqr.scenario.suggestions import unknown
from fleetlqr_client.logs.extra import require
from fleetlqr_client.logs.formats.source import Source
from fleetlqr_client.logs.places import Place


def sheet_text(source: Source, sheet: str | None, decimal: str) -> str:
    """A line for each row, with tabs between its cells."""
    openpyxl = require("openpyxl")
    with source.read_as("workbook") as file, warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it drops, which hold no values.
        warnings.simplefilter("ignore", UserWarning)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        chosen = _choose_sheet(source.place, book.worksheets, sheet)
        # Some writers declare a smaller range than they fill.
        chosen.reset_dimensions()
        rows = [[_cell_text(cell, decimal) for cell in row] for row in chosen.values]
    width = max(map(len, rows), default=0)
    return "\n".join("\t".join(row + [""] * (width - len(row))) for row in rows)


def _choose_sheet(path: Place, sheets: list[Any], wanted: str | None) -> Any:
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
