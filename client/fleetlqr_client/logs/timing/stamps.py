"""Turning dates and times of day into seconds."""

import re
import warnings
from typing import Any

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr_client.logs.extra import require
from fleetlqr_client.logs.places import fault
from fleetlqr_client.logs.table import Table
from fleetlqr_client.logs.text.splitting import CLOCK, is_missing

_DAY = 86400.0
_YEAR_FIRST = re.compile(r"\d{4}\D")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?!.*[AaPpUG])")
_FIX = "write times as 2024-03-31 14:05:00 or in seconds, or use --time none"


def read_stamps(table: Table, column: int, series: Any) -> Array:
    """Seconds since 1970, or since midnight, with NaN for an empty cell."""
    if series.dtype.kind == "m":
        return np.array(series.dt.total_seconds(), dtype=float)
    if series.dtype.kind == "M" or _ISO.match(str(series.iloc[0])):
        seconds = _date_seconds(series, "ISO8601")
        if not np.isnan(seconds).any() or series.dtype.kind == "M":
            return seconds
    cells = list(map(str, series.astype(object).fillna("")))
    cells = ["" if is_missing(text := cell.strip()) else text for cell in cells]
    cells = [re.sub(r"(?<=:\d\d),", ".", cell) if "," in cell else cell for cell in cells]
    first = next(filter(None, cells))
    if re.fullmatch(CLOCK, first) or " day" in first:
        seconds = _clock_seconds(cells)
    elif _ISO.match(first):
        seconds = _date_seconds(cells, "ISO8601")
    else:
        seconds = _local_seconds(table, cells, first)
    for row in np.flatnonzero(np.isnan(seconds)):
        if cells[row]:
            message = f"{cells[row]!r} in {table.label(column)} is not a time like {first!r}"
            raise fault(table.path, table.lines[row], f"{message}; {_FIX}")
    return seconds


def _clock_seconds(cells: list[str]) -> Array:
    """From h:mm:ss, m:ss.f or h:mm, carrying on past midnight."""
    padded = [
        (f"0:{cell}" if "." in cell else f"{cell}:00") if cell.count(":") == 1 else cell
        for cell in cells
    ]
    seconds = np.array(require("pandas").to_timedelta(padded, errors="coerce").total_seconds())
    known = np.flatnonzero(~np.isnan(seconds))
    seconds[known[1:]] += _DAY * np.cumsum(np.diff(seconds[known]) < -0.9 * _DAY)
    return seconds


def _date_seconds(cells: Any, form: str, *, dayfirst: bool = False) -> Array:
    pandas = require("pandas")
    stamps = pandas.to_datetime(
        pandas.Index(cells, dtype=getattr(cells, "dtype", object)),
        format=form,
        dayfirst=dayfirst,
        utc=True,
        errors="coerce",
    )
    return np.array((stamps - pandas.Timestamp(0, tz="UTC")).total_seconds(), dtype=float)


def _local_seconds(table: Table, cells: list[str], first: str) -> Array:
    """From dates in a local form. The order of day and month counts only if it changes a step."""
    orders = [False] if _YEAR_FIRST.match(first) else [True, False]
    if re.match(r"\d+\.\d+\.", first):
        orders = orders[:1]  # Nobody writes month.day.year.
    readings = [_in_order(cells, first, dayfirst) for dayfirst in orders]
    unread = [int(np.isnan(reading).sum()) for reading in readings]
    if unread[0] == unread[-1]:
        elapsed = [reading - np.nanmin(reading, initial=np.inf) for reading in readings]
        differ = np.flatnonzero(np.abs(elapsed[0] - elapsed[-1]) > 1)
        # The wrong order turns a step over midnight into a month.
        spans = [np.nanmax(np.abs(np.diff(reading)), initial=0) for reading in readings]
        if differ.size and min(spans) >= _DAY:
            message = f"{cells[differ[0]]!r} could have the day or the month first; {_FIX}"
            raise fault(table.path, table.lines[differ[0]], message)
        return readings[int(np.argmin(spans))]
    return readings[int(np.argmin(unread))]


def _in_order(cells: list[str], first: str, dayfirst: bool) -> Array:
    with warnings.catch_warnings():
        # pandas warns when the first date allows only the other order.
        warnings.simplefilter("ignore", UserWarning)
        form = require("pandas").tseries.api.guess_datetime_format(first, dayfirst=dayfirst)
        if form:
            seconds = _date_seconds(cells, form)
            if np.isnan(seconds).sum() == cells.count(""):
                return seconds
        # Far slower, but it allows fractions of a second on only some rows.
        return _date_seconds(cells, "mixed", dayfirst=dayfirst)
