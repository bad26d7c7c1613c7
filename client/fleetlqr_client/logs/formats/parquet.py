"""Parquet, through PyArrow."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fleetlqr_client.logs.extra import require
from fleetlqr_client.logs.formats.frames import table_of
from fleetlqr_client.logs.formats.known import NESTING, VECTOR
from fleetlqr_client.logs.formats.source import Source
from fleetlqr_client.logs.request import Request
from fleetlqr_client.logs.table import Table
from fleetlqr_client.logs.text.preamble import SAMPLE


def tables(source: Source, request: Request) -> list[Table]:
    """Only the columns in use are read in full, and count towards the limit."""
    parquet = require("pyarrow.parquet")
    with source.read_as("Parquet file") as file:
        content = parquet.ParquetFile(file)
        metadata = content.metadata
        if not metadata.num_rows:
            return []
        source.allowance.spend(8 * metadata.num_rows)
        first = next(content.iter_batches(SAMPLE))
        roots = {
            name: (root, cells)
            for root in first.column_names
            for name, cells in _flat(root, first[root], 0)
        }
        table = table_of(source.place, {name: _series(c) for name, (_, c) in roots.items()})

    def parse(columns: Collection[int], as_text: Collection[int], decimal: str) -> dict[int, Any]:
        needed = {roots[table.names[column]][0] for column in columns}
        source.allowance.spend(_size(metadata, needed))
        with source.read_as("Parquet file") as file:
            whole = parquet.ParquetFile(file).read(list(needed))
            found = {name: cells for root in needed for name, cells in _flat(root, whole[root], 0)}
            return {column: _series(found[table.names[column]]) for column in columns}

    return [replace(table, lines=np.arange(metadata.num_rows) + 1, parse=parse)]


def _size(metadata: Any, roots: Collection[str]) -> int:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = (group.column(index) for group in groups for index in range(group.num_columns))
    return sum(
        max(chunk.total_uncompressed_size, 8 * chunk.num_values)
        for chunk in chunks
        if any(f"{chunk.path_in_schema}.".startswith(f"{root}.") for root in roots)
    )


def _flat(name: str, cells: Any, depth: int) -> Iterator[tuple[str, Any]]:
    types, compute = require("pyarrow.types"), require("pyarrow.compute")
    if not types.is_nested(cells.type):
        yield name, cells
    elif depth >= NESTING or types.is_map(cells.type):
        return
    elif types.is_struct(cells.type):
        for field, part in zip(cells.type, cells.flatten(), strict=True):
            yield from _flat(f"{name}.{field.name}", part, depth + 1)
    elif (length := compute.min(compute.list_value_length(cells)).as_py() or 0) <= VECTOR:
        for index in range(length):
            yield from _flat(f"{name}[{index}]", compute.list_element(cells, index), depth + 1)


def _series(cells: Any) -> Any:
    series = cells.to_pandas()
    return series.astype(object) if series.dtype.name == "category" else series
