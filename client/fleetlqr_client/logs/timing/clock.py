"""Finding the time column and its unit."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr_client.logs.columns import alternatives, find_column, matches, split_unit, squeeze
from fleetlqr_client.logs.places import fault
from fleetlqr_client.logs.text.rows import Table
from fleetlqr_client.logs.text.splitting import is_number, is_stamp

_SPELLINGS = {
    1e-9: "ns nsec nanos nanosecond nanoseconds",
    1e-6: "us μs usec μsec micros microsecond microseconds",
    1e-3: "ms msec msecs millis millisecond milliseconds",
    1.0: "s sec secs second seconds sek",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86400.0: "d day days",
}
_SECONDS = {unit: seconds for seconds, units in _SPELLINGS.items() for unit in units.split()}
_TIME = re.compile(
    r"(?:(?:elapsed|sample|date/?|unix|epoch|sim|run|rel)?time(?:stamp)?|elapsed|zeit(?:stempel)?"
    rf"|temps|tiempo|tempo|tijd)(?:[.,]?(?P<unit>{'|'.join(_SECONDS)}))?"
)
_SHORT = re.compile(rf"t(?:[_ ](?P<unit>{'|'.join(_SECONDS)}))?")
_BARE_UNITS = ("ms", "millis", "milliseconds", "micros", "sec", "secs", "seconds", "minutes")
# As seconds since 1970, this is beyond the year 5000.
_LARGEST_SECONDS = 1e11
# Spreadsheets count days from 1900: these are the years 2000 and 2050.
_SERIAL_DAYS = (36526, 54789)


@dataclass(frozen=True)
class Clock:
    column: int
    stamped: bool  # dates or times of day, not plain numbers
    unit: str


def find_clock(table: Table, time: str | None, used: Collection[int]) -> Clock | None:
    if time is not None and time.strip().lower() == "none":
        return None
    column, unit = (_guess(table, used), "") if time is None else _named(table, time)
    if column is None:
        return None
    return Clock(column, _is_stamped(table, column), unit or _unit(table, column))


def to_seconds(table: Table, clock: Clock, values: Array) -> Array:
    label = table.label(clock.column)
    fix = f"give the unit, as in --time '{clock.column + 1} [ms]', or use --time none"
    if clock.unit and squeeze(clock.unit) not in _SECONDS:
        line = (table.layout.header or 0) + 1
        raise fault(table.path, line, f"{clock.unit!r} of {label} is not a unit of time; {fix}")
    if not clock.unit and (huge := np.flatnonzero(values > _LARGEST_SECONDS)).size:
        message = f"{values[huge[0]]:.0f} in {label} is too large to be seconds; {fix}"
        raise fault(table.path, table.lines[huge[0]], message)
    known = values[np.isfinite(values)]
    if not clock.unit and _may_be_days(known):
        message = f"{known[0]} in {label} could be seconds or a spreadsheet's date in days"
        units = " or ".join(f"--time '{clock.column + 1} [{unit}]'" for unit in ("s", "days"))
        raise fault(table.path, table.lines[0], f"{message}; give {units}")
    return values * _SECONDS[squeeze(clock.unit) or "s"]


def unnamed_clock(table: Table, used: Collection[int]) -> int | None:
    """A column that is not known to be time, but rises at every row as time would."""
    layout = table.layout
    for column in range(layout.width):
        is_index = layout.header is not None and not layout.names[column]
        if column not in used and not is_index and _rises(table, column):
            return column
    return None


def _may_be_days(values: Array) -> bool:
    first, last = _SERIAL_DAYS
    in_range = values.size > 1 and first < values.min() and values.max() < last
    return bool(in_range and np.median(np.diff(values)) < 0.05)


def _named(table: Table, time: str) -> tuple[int, str]:
    """The column that the user named, and the unit if one came with it, as in "1 [ms]"."""
    layout = table.layout
    for option in alternatives(time):
        name, unit = split_unit(option)
        numbered = name.isdecimal() and 1 <= int(name) <= layout.width
        if numbered or matches(layout.names, option):
            return find_column(
                table.path, layout.header, layout.names, name if numbered else option
            ), unit
    return find_column(table.path, layout.header, layout.names, time), ""


def _guess(table: Table, used: Collection[int]) -> int | None:
    layout = table.layout
    free = [column for column in range(layout.width) if column not in used]
    stems = {column: split_unit(layout.names[column])[0] for column in free}
    # T is as often a temperature, so it must have a unit of time or none, and rise.
    short = [
        column
        for column in free
        if _SHORT.fullmatch(stems[column].lower())
        and squeeze(_unit(table, column) or "s") in _SECONDS
        and (stems[column][0] == "t" or _rises(table, column))
    ]
    stamped = [column for column in free if _is_stamped(table, column)]
    for found in (
        [column for column in free if _TIME.fullmatch(squeeze(stems[column]))],
        short,
        [column for column in free if squeeze(stems[column]) in _BARE_UNITS],
        [column for column in stamped if any(":" in row[column] for row in layout.sample)],
        stamped,
    ):
        if len(found) > 1:
            listed = " or ".join(map(table.label, found))
            message = f"time could be {listed}; choose with --time"
            raise fault(table.path, (layout.header or 0) + 1, message)
        if found:
            return found[0]
    return None


def _unit(table: Table, column: int) -> str:
    """From brackets in the name, the end of the name, or the row of units."""
    name, unit = split_unit(table.layout.names[column])
    found = _TIME.fullmatch(squeeze(name)) or _SHORT.fullmatch(name.lower())
    last_word = squeeze(re.split(r"[_ ]", name)[-1])
    suffix = found["unit"] if found else last_word if last_word in _SECONDS else ""
    return unit or suffix or table.layout.units[column].strip("()[]- ")


def _is_stamped(table: Table, column: int) -> bool:
    cells = [row[column] for row in table.layout.sample]
    return sum(map(is_stamp, cells)) > sum(map(is_number, cells))


def _rises(table: Table, column: int) -> bool:
    cells = [row[column].replace(",", ".") for row in table.layout.sample if row[column]]
    try:
        steps = np.diff([float(cell) for cell in cells])
    except ValueError:
        return False
    return steps.size > 1 and bool(steps.min() > 0.5 * np.median(steps) > 0)
