"""From a file or folder to each plant's unbroken stretches of states and inputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fleetlqr.errors import InputError
from fleetlqr.maths.arrays import Array
from fleetlqr_client.logs.arranging.joining import Rows, experiments
from fleetlqr_client.logs.arranging.plants import Readings, by_plant, widened
from fleetlqr_client.logs.formats.archives import stem
from fleetlqr_client.logs.formats.opening import read_tables
from fleetlqr_client.logs.request import Request
from fleetlqr_client.logs.table import NoColumnError, listed
from fleetlqr_client.logs.timing.clock import Tick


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


class Plant(NamedTuple):
    label: str  # "" for the only plant of a file
    outcome: Log | InputError
    tick: Tick | None


def read_log(
    path: Path,
    states: Sequence[str],
    inputs: Sequence[str],
    *,
    time: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Log:
    """Read one plant's log, or raise an InputError that says why not.

    Parameters
    ----------
    path
        A file or a folder.
    states, inputs
        The columns. Each is a name, a number from 1, or alternatives such as "T1|Temperature 1|4".
    time
        The column of times, with an optional unit as in "t [ms]". None looks for it, and "none"
        goes by the order of the rows.
    decimal
        The decimal mark, "." or ",", where the file leaves it open.
    sheet
        The name or number of a workbook's sheet, where it has several.
    """
    plants = read_plants(Path(path), Request(states, inputs, time, decimal, sheet, "none"))
    if len(plants) > 1:
        labels = listed([plant.label for plant in plants])
        raise InputError(f"{path} holds several plants ({labels}); name the columns of one")
    if isinstance(outcome := plants[0].outcome, InputError):
        raise outcome
    return outcome


# Some loggers write the largest float for a missing value, and sums of those overflow.
@np.errstate(all="ignore")
def read_plants(path: Path, request: Request) -> list[Plant]:
    """A fault in one plant's rows leaves the others readable."""
    warnings: list[str] = []
    tables = [widened(table, request.wanted) for table in read_tables(path, request, warnings)]
    try:
        found = by_plant(tables, request)
    except NoColumnError as error:
        # The column may be in a file that could not be read.
        raise NoColumnError("; ".join([str(error), *warnings[:3]])) from None
    plants = []
    for label, parts in found.items():
        try:
            outcome: Log | InputError = _log(path, parts, request, list(warnings))
        except InputError as error:
            outcome = InputError(f"plant {label!r}: {error}") if label else error
        plants.append(Plant(label, outcome, parts[0].tick))
    return plants


def name_of(path: Path) -> str:
    return path.resolve().name if path.is_dir() else stem(path)


def _log(path: Path, parts: list[Readings], request: Request, warnings: list[str]) -> Log:
    x = len(request.states)
    found = experiments(parts, x, warnings)
    if len(whole := [part.table.path for part in parts if None not in part.columns]) > 1:
        warnings.append(f"{listed(whole)}: taken as separate experiments on one plant")
    runs = (rows.values[start:stop] for rows in found for start, stop in _runs(rows))
    segments = [(np.ascontiguousarray(r[:, :x]), np.ascontiguousarray(r[:, x:])) for r in runs]
    if not segments:
        cause = "; ".join(warnings) or f"{path} has too few rows"
        raise InputError(f"no two consecutive rows have all their states and inputs: {cause}")
    indices = range(len(request.columns))
    names = [next(filter(None, (part.name(index) for part in parts))) for index in indices]
    if len(set(names)) < len(names):
        names = request.columns
    periods = [(rows.period, len(rows.values)) for rows in found if rows.period is not None]
    period = sum(p * n for p, n in periods) / sum(n for _, n in periods) if periods else None
    if period is not None:
        warnings += [part.tick.doubt(period) for part in parts if part.tick and part.tick.doubt]
    warnings = list(dict.fromkeys(warnings))
    return Log(name_of(path), path, names[:x], names[x:], segments, period, warnings)


def _runs(rows: Rows) -> list[tuple[int, int]]:
    """The start and stop of each run of two or more whole rows with no break between them."""
    whole = np.asarray(np.isfinite(rows.values).all(axis=1))
    linked = whole[:-1] & whole[1:] & ~rows.breaks
    edges = np.flatnonzero(np.diff(np.r_[False, linked, False]))
    return list(zip(edges[::2].tolist(), (edges[1::2] + 1).tolist(), strict=True))
