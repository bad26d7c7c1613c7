"""Which rows of a log are fitted, and which check the fit."""

from typing import NamedTuple

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr_client.offline.choices import Settings
from fleetlqr_client.offline.transitions import Segments

# A column is at rest where it varies by less than this share of its deviation over the log.
_AT_REST = 0.1
# Rows in which no input moves can check a model if they are this many horizons long.
_RUNS = 5


class Split(NamedTuple):
    fitted: int  # the first so many rows
    end: int  # rows from here on are in neither part
    note: str | None = None
    on_fitted: bool = False  # whether the fitted rows are the only ones to check on


def split_of(segments: Segments, settings: Settings) -> Split:
    """A share that is held out is a share of the rows in which the plant moves."""
    states, inputs = (np.concatenate(part) for part in zip(*segments, strict=True))
    rows = len(states)
    fitted = settings.rows_to_fit(rows)
    if not 1 < fitted < rows - 1 or not np.ptp(inputs, axis=0).any():
        return Split(fitted, rows)
    quiet = _rests(inputs, fitted).all() and (_rests(states, fitted) | _hums(states[fitted:])).all()
    if settings.fit_rows is not None:
        note = "the held-out rows are quiet, so they check little; lower --fit-rows"
        return Split(fitted, rows, note if quiet else None)
    end = _last_move(np.hstack([states, inputs]), fitted) if quiet else rows
    moves = np.flatnonzero((np.diff(inputs, axis=0) != 0).any(axis=1)) + 1
    start = int(moves[0]) if moves[0] >= fitted else 0
    if (start, end) == (0, rows):
        return Split(fitted, rows)
    shifted = start + settings.rows_to_fit(end - start)
    lively = ((shifted <= moves) & (moves < end)).any() or end - shifted > _RUNS * settings.horizon
    if moves[0] >= shifted - 1 or not lively:
        note = "the plant moves only in the fitted rows, so the model is checked on those alone"
        return Split(max(fitted, end), rows, note, on_fitted=True)
    where = f"the last {rows - end} rows" if end < rows else f"the first {start} rows"
    return Split(shifted, end, f"{where} are quiet; rows {shifted + 1} to {end} check the model")


def _rests(columns: Array, start: int) -> Array:
    return np.asarray(columns[start:].std(axis=0) <= _AT_REST * columns.std(axis=0))


def _hums(columns: Array) -> Array:
    """Whether they show a sensor's noise and little else: then steps are larger than deviations."""
    return np.asarray(np.diff(columns, axis=0).std(axis=0) > 1.2 * columns.std(axis=0))


def _last_move(columns: Array, start: int) -> int:
    tail = columns[start:]
    bound = np.maximum(5 * tail.std(axis=0), _AT_REST * columns.std(axis=0))
    away = np.flatnonzero((np.abs(columns - tail.mean(axis=0)) > bound).any(axis=1))
    return int(away[-1]) + 1 if len(away) else len(columns)
