"""Tables of columns that a library has parsed."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr_client.logs.extra import require
from fleetlqr_client.logs.places import Place
from fleetlqr_client.logs.table import Table
from fleetlqr_client.logs.text.preamble import SAMPLE


def table_of(
    path: Place,
    columns: Mapping[Any, Any],
    title: str = "",
    units: Mapping[str, str] | None = None,
    lines: Array | None = None,
) -> Table:
    """A key that is no text marks a column with no name. Rows are records, unless given `lines`."""
    pandas = require("pandas")
    series = [pandas.Series(values).reset_index(drop=True) for values in columns.values()]
    names = [name if isinstance(name, str) else "" for name in columns]

    def parse(wanted: Collection[int], as_text: Collection[int], decimal: str) -> dict[int, Any]:
        return {column: series[column] for column in wanted}

    if lines is None:
        path = Place(f"{path} ({title})" if title else path.name, "record")
        lines = np.arange(len(series[0])) + 1
    sample = [list(row) for row in zip(*map(_first_cells, series), strict=True)]
    found = [(units or {}).get(name, "") for name in names]
    return Table(path, names, found, sample, lines, parse, title)


def _first_cells(series: Any) -> list[str]:
    """From its first value on, since a signal may start late."""
    filled = series.iloc[int(series.notna().argmax()) :].iloc[:SAMPLE]
    cells = ["" if gone else str(cell) for cell, gone in zip(filled, filled.isna(), strict=True)]
    return cells + [""] * (min(SAMPLE, len(series)) - len(cells))
