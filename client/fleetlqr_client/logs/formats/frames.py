"""Tables of what a library has parsed: any columns, Parquet, PX4's ULog and workbooks."""

import contextlib
import io
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fleetlqr.errors import InputError, unknown
from fleetlqr.maths.arrays import Array
from fleetlqr_client.logs.extra import require
from fleetlqr_client.logs.formats.delimited import SAMPLE, read_table
from fleetlqr_client.logs.formats.source import NESTING, VECTOR, Source
from fleetlqr_client.logs.request import Request
from fleetlqr_client.logs.table import Place, Table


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
    if lines is None:
        path = Place(f"{path} ({title})" if title else path.name, "record")
        lines = np.arange(len(series[0])) + 1
    sample = [list(row) for row in zip(*map(_first_cells, series), strict=True)]
    found = [(units or {}).get(name, "") for name in names]
    return Table(path, names, found, sample, lines, lambda *_: dict(enumerate(series)), title)


def _first_cells(series: Any) -> list[str]:
    """From its first value on, since a signal may start late."""
    filled = series.iloc[int(series.notna().argmax()) :].iloc[:SAMPLE]
    cells = ["" if gone else str(cell) for cell, gone in zip(filled, filled.isna(), strict=True)]
    return cells + [""] * (min(SAMPLE, len(series)) - len(cells))


def parquet_tables(source: Source, request: Request) -> list[Table]:
    """Only the columns in use are read in full, and count towards the limit."""
    parquet = require("pyarrow.parquet")
    with source.read_as("Parquet file") as file:
        content = parquet.ParquetFile(file)
        metadata = content.metadata
        if not metadata.num_rows:
            return []
        source.allowance.spend(8 * metadata.num_rows)
        first = next(content.iter_batches(SAMPLE))
        parts = {root: dict(_flat(root, first[root], 0)) for root in first.column_names}
        roots = {name: root for root, columns in parts.items() for name in columns}
        table = table_of(source.place, {name: parts[root][name] for name, root in roots.items()})

    def parse(columns: Collection[int], as_text: Collection[int], decimal: str) -> dict[int, Any]:
        needed = {roots[table.names[column]] for column in columns}
        source.allowance.spend(_size(metadata, needed))
        with source.read_as("Parquet file") as file:
            whole = parquet.ParquetFile(file).read(list(needed))
            found = {name: cells for root in needed for name, cells in _flat(root, whole[root], 0)}
            return {column: found[table.names[column]] for column in columns}

    return [replace(table, lines=np.arange(metadata.num_rows) + 1, parse=parse)]


def _size(metadata: Any, roots: Collection[str]) -> int:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = (group.column(index) for group in groups for index in range(group.num_columns))
    prefixes = tuple(f"{root}." for root in roots)
    used = (chunk for chunk in chunks if f"{chunk.path_in_schema}.".startswith(prefixes))
    return sum(max(chunk.total_uncompressed_size, 8 * chunk.num_values) for chunk in used)


def _flat(name: str, cells: Any, depth: int) -> Iterator[tuple[str, Any]]:
    types, compute = require("pyarrow.types"), require("pyarrow.compute")
    if not types.is_nested(cells.type):
        series = cells.to_pandas()
        yield name, series.astype(object) if series.dtype.name == "category" else series
    elif depth >= NESTING or types.is_map(cells.type):
        return
    elif types.is_struct(cells.type):
        for field, part in zip(cells.type, cells.flatten(), strict=True):
            yield from _flat(f"{name}.{field.name}", part, depth + 1)
    elif (length := compute.min(compute.list_value_length(cells)).as_py() or 0) <= VECTOR:
        for index in range(length):
            yield from _flat(f"{name}[{index}]", compute.list_element(cells, index), depth + 1)


def ulog_tables(source: Source, request: Request) -> list[Table]:
    """One a topic. Further instances of a topic are numbered, as in `sensor_gyro_1`."""
    pyulog = require("pyulog")
    # pyulog prints what it thinks of a damaged file.
    with source.read_as("ULog file") as file, contextlib.redirect_stdout(io.StringIO()):
        log = pyulog.ULog(file)
    notes = [f"{source.path} is damaged in places, which are left out"] * log.file_corruption
    found = []
    for topic in log.data_list:
        title = f"{topic.name}_{topic.multi_id}" if topic.multi_id else topic.name
        table = table_of(source.place, topic.data, title, {"timestamp": "us"})
        found.append(replace(table, warnings=notes))
    return found


def workbook_tables(source: Source, request: Request) -> list[Table]:
    """One sheet, read as text with tabs between its cells."""
    openpyxl, decimal = require("openpyxl"), request.decimal or "."
    # openpyxl warns of styles and extensions that it drops, which hold no values.
    with source.read_as("workbook") as file, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        chosen = _choose_sheet(source.place, book.worksheets, request.sheet)
        # Some writers declare a smaller range than they fill.
        chosen.reset_dimensions()
        rows = [[_cell_text(cell, decimal) for cell in row] for row in chosen.values]
    width = max(map(len, rows), default=0)
    text = "\n".join("\t".join(row + [""] * (width - len(row))) for row in rows)
    return [read_table(source.place, text, request.wanted)]


def _choose_sheet(path: Place, sheets: list[Any], wanted: str | None) -> Any:
    if wanted is None:
        filled = [sheet for sheet in sheets if _holds_numbers(sheet)] or sheets[:1]
        if len(filled) != 1:
            listed = ", ".join(sheet.title for sheet in filled)
            raise InputError(f"{path}: several sheets hold numbers ({listed}); choose with --sheet")
        return filled[0]
    numbered = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    known = numbered | {sheet.title.casefold(): sheet for sheet in sheets}
    if wanted.casefold() in known:
        return known[wanted.casefold()]
    raise InputError(f"{path}: {unknown('sheet', wanted, [sheet.title for sheet in sheets])}")


def _holds_numbers(sheet: Any) -> bool:
    return any(sum(isinstance(cell, int | float) for cell in row) > 1 for row in sheet.values)


def _cell_text(cell: object, decimal: str) -> str:
    if isinstance(cell, float):
        # The exponent keeps 1.234 from ever looking like a group of thousands.
        return f"{cell:.16e}".replace(".", decimal)
    return "" if cell is None else " ".join(str(cell).replace('"', "").split())
