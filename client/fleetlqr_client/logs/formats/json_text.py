"""JSON and JSON Lines."""

import json
import re
from dataclasses import replace
from typing import Any

import numpy as np

from fleetlqr.errors import InputError
from fleetlqr_client.logs.formats.frames import table_of
from fleetlqr_client.logs.formats.nested import as_columns, holds_series, tables_in, too_deep
from fleetlqr_client.logs.places import Place, fault
from fleetlqr_client.logs.table import Table

_START = re.compile(r"""\s*(?:\[\s*)?(?:\{\s*["'}]|\[\s*[-\d"\[{])""")
_CLOCK_IN_FRONT = re.compile(r"\s*\[[^\[\],]*\][ \t]*\S")
_LINES_TRIED = 50


def tables(path: Place, text: str) -> list[Table] | None:
    """None if the text is something else."""
    try:
        return _tables(path, text)
    except RecursionError:
        raise too_deep(path) from None


def _tables(path: Place, text: str) -> list[Table] | None:
    top = [line for line in text[: 2**20].split("\n", _LINES_TRIED)[:_LINES_TRIED] if line.strip()]
    whole = sum(_record(line) is not None for line in top)
    if _START.match(text) and not _CLOCK_IN_FRONT.match(text):
        try:
            return tables_in(path, json.loads(text))
        except json.JSONDecodeError as error:
            # One whole line may be a title above delimited text.
            if 2 * whole <= len(top) and not (error.msg == "Extra data" and whole):
                cause = f"not valid JSON at character {error.colno}: {error.msg.lower()}"
                raise fault(path, error.lineno, cause) from None
        except ValueError as error:
            raise InputError(f"{path} is not valid JSON: {error}") from None
    return _lines(path, text) if 2 * whole > len(top) else None


def _lines(path: Place, text: str) -> list[Table]:
    lines = {n: _record(line) for n, line in enumerate(text.split("\n"), 1) if line.strip()}
    records = {number: record for number, record in lines.items() if record is not None}
    found = list(records.values())
    if not isinstance(found[0], dict) or holds_series(found):
        return tables_in(path, found)
    if not (columns := as_columns(found)):
        return []
    table = table_of(path, columns, lines=np.array(list(records)))
    return [replace(table, damaged=[number for number in lines if number not in records])]


def _record(line: str) -> Any:
    try:
        return json.loads(line.rstrip(", \t")) if line.lstrip().startswith(("{", "[")) else None
    except ValueError:
        return None
