"""From a file to the unbroken stretches of states and inputs that it records."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fleetlqr.errors import InputError
from fleetlqr.maths.arrays import Array
from fleetlqr_client.logs.columns import alternatives, find_column, matches
from fleetlqr_client.logs.places import at_lines, fault
from fleetlqr_client.logs.text.numbers import read_numbers
from fleetlqr_client.logs.text.rows import Table, read_table
from fleetlqr_client.logs.text.source import read_lines
from fleetlqr_client.logs.timing.clock import find_clock, to_seconds, unnamed_clock
from fleetlqr_client.logs.timing.gaps import find_gaps, is_coarse, period_range
from fleetlqr_client.logs.timing.stamps import read_stamps


@dataclass(frozen=True)
class Log:
    """One plant's recording.

    `segments` holds the states (rows, x) and inputs (rows, u) of each unbroken stretch of two
    rows or more, in order. `period` is in seconds, and None without a time column.
    """

    name: str
    path: Path
    state_names: list[str]
    input_names: list[str]
    segments: list[tuple[Array, Array]]
    period: float | None
    warnings: list[str]


def read_log(
    path: Path,
    states: Sequence[str],
    inputs: Sequence[str],
    *,
    time: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Log:
    """Read a text or .xlsx log, or raise an InputError that says why not.

    A column is a name, a number from 1, or alternatives such as "T1|Temperature 1|4". `time` is
    a column too: None looks for it and "none" uses the order of rows. `decimal` ("." or ",") and
    `sheet` are needed only where the file leaves them open.
    """
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    if not states or not inputs:
        raise InputError("a log needs at least one state column and one input column")
    asked = [*states, *inputs]
    wanted = [option for column in asked for option in alternatives(column)]
    table = read_table(path, read_lines(path, sheet, decimal, wanted), wanted)
    columns = _distinct_columns(table, asked)
    values, seconds = _read_values(table, columns, time, decimal)

    warnings = [*table.warnings, *_taken_by_number(table, asked, columns)]
    whole = np.asarray(np.isfinite(values).all(axis=1))
    # An empty row may stand for a lost sample, unless time shows that none was lost.
    dropped = table.damaged + (table.empty if seconds is None else [])
    breaks = np.diff(np.searchsorted(sorted(dropped), table.lines)) > 0
    period = None
    if seconds is not None:
        whole &= np.isfinite(seconds)
        period, gaps = _sample_times(table, seconds, warnings)
        breaks |= gaps
    elif time is None and (rising := unnamed_clock(table, columns)) is not None:
        warnings.append(
            f"{path}: no time column found, so gaps and the sample period are unknown; if "
            f"{table.label(rising)} is time, give --time {rising + 1}"
        )
    if lost := sorted(dropped + table.lines[~whole].tolist()):
        warnings.append(f"{at_lines(path, lost)}: empty or missing cells; the log is split there")

    x = len(states)
    segments = [(values[a:b, :x].copy(), values[a:b, x:].copy()) for a, b in _runs(whole, breaks)]
    if not segments:
        cause = "; ".join(warnings) or f"{path} has a single row"
        raise InputError(f"no two consecutive rows have all their states and inputs: {cause}")
    names = [table.layout.names[column] or f"column {column + 1}" for column in columns]
    return Log(path.stem, path, names[:x], names[x:], segments, period, warnings)


def _distinct_columns(table: Table, asked: list[str]) -> list[int]:
    layout = table.layout
    columns = [find_column(table.path, layout.header, layout.names, name) for name in asked]
    for i, column in enumerate(columns):
        if (first := columns.index(column)) != i:
            raise InputError(
                f"{table.path}: {asked[first]!r} and {asked[i]!r} are both "
                f"{table.label(column)}; use each column once"
            )
    return columns


def _taken_by_number(table: Table, asked: list[str], columns: list[int]) -> Iterator[str]:
    """The 4 of "T1|4" is meant for files with no header; in others it may be anything."""
    names = table.layout.names
    for choice, column in zip(asked, columns, strict=True):
        named = [option for option in alternatives(choice) if not option.isdecimal()]
        found = any(column in matches(names, option) for option in [choice, *named])
        if named and names[column] and not found:
            yield (
                f"{table.path}: no column is named {' or '.join(map(repr, named))}; "
                f"column {column + 1}, {names[column]!r}, is used"
            )


def _read_values(
    table: Table, columns: list[int], time: str | None, decimal: str | None
) -> tuple[Array, Array | None]:
    """The values (rows, columns), and each row's time in seconds if the file gives it."""
    clock = find_clock(table, time, columns)
    if clock and clock.column in columns:
        raise InputError(
            f"{table.path}: {table.label(clock.column)} cannot be both time and a state or "
            "input (columns count from 1)"
        )
    numeric = [*columns, clock.column] if clock and not clock.stamped else columns
    numbers = read_numbers(table, numeric, decimal)
    values = np.column_stack([numbers[column] for column in columns])
    if clock is None:
        return values, None
    if clock.stamped:
        return values, read_stamps(table, clock.column)
    return values, to_seconds(table, clock, numbers[clock.column])


def _sample_times(
    table: Table, seconds: Array, warnings: list[str]
) -> tuple[float, NDArray[np.bool_]]:
    """The period, and whether a gap follows each row but the last. Adds to `warnings`."""
    path, steps = table.path, np.diff(seconds)
    # A step over a row without a time, or over a damaged one, is a break already.
    skips = np.diff(np.searchsorted(table.damaged, table.lines)) > 0
    known = np.flatnonzero(np.isfinite(steps) & ~skips)
    steps, lines = steps[known], table.lines[known + 1]
    fix = "choose another column with --time, or use the order of rows with --time none"
    if np.sum(steps < 0) > np.sum(steps > 0):
        message = f"time runs backwards; sort the rows oldest first, or {fix}"
        raise fault(path, lines[steps < 0][0], message)
    if not np.any(steps > 0):
        raise fault(path, table.lines[0], f"time never advances from one row to the next; {fix}")
    found = find_gaps(steps)
    if found.sum() > max(2, len(steps) / 3) or not steps[~found].any():
        raise InputError(
            f"{at_lines(path, lines[found].tolist())}: no steady sample period, with steps from "
            f"{steps.min():.4g} to {steps.max():.4g} s; resample the log, {fix}"
        )
    period = float(steps[~found].mean())
    if found.any():
        worst = steps[found][np.argmax(np.abs(steps[found] - period))]
        cause = "time runs backwards" if worst < 0 else "gap in time" if worst else "time repeats"
        warnings.append(
            f"{at_lines(path, lines[found].tolist())}: {cause} (a step of {worst:.4g} s where "
            f"the period is {period:.4g} s); the log is split there"
        )
    if is_coarse(steps):
        warnings.append(
            f"{path}: many rows share a time; they are taken as evenly spaced, {period:.4g} s "
            "apart, and a short gap would go unseen"
        )
    shortest, longest = period_range(steps[~found])
    if longest > 1.2 * shortest:
        warnings.append(
            f"{path}: the sample period varies from {shortest:.4g} to {longest:.4g} s, and a model "
            "holds for one period only; resample the log, or keep one part"
        )
    gaps = np.zeros(len(seconds) - 1, dtype=bool)
    gaps[known] = found
    return period, gaps


def _runs(whole: NDArray[np.bool_], breaks: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """The start and stop of each run of two or more whole rows with no break between them."""
    linked = whole[:-1] & whole[1:] & ~breaks
    edges = np.flatnonzero(np.diff(np.r_[False, linked, False]))
    return list(zip(edges[::2].tolist(), (edges[1::2] + 1).tolist(), strict=True))
