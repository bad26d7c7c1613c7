"""Faults of a sensor that show without a model: angles that wrap, and outliers."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fleetlqr.maths.arrays import Array
from fleetlqr_client.logs.arranging.plants import Readings
from fleetlqr_client.logs.table import at_lines
from fleetlqr_client.logs.timing.pace import usual_step

_FEWEST_ROWS = 20
# An outlier stands this many usual steps clear of its neighbours. Gaussian noise never does.
_OUTLIER = 8.0
# Samples on each side that an outlier is judged by. Half as many in a row can still be told.
_REACH = 6
_TURNS = (2 * np.pi, 360.0)
_LEAST_COUNTER = 256


def cleaned(readings: Readings, states: int, warnings: list[str]) -> Readings:
    """Angles are unwrapped, and outliers become missing ones."""
    values, path, lines = readings.values.copy(order="F"), readings.table.path, readings.lines
    filled = [np.flatnonzero(np.isfinite(column)) for column in values.T]
    outliers = []
    for index, rows in enumerate(filled):
        if len(rows) < _FEWEST_ROWS:
            outliers.append(rows[:0])
            continue
        series = values[:, index] if len(rows) == len(values) else values[rows, index]
        if index < states and (turn := _turn(series)):
            wraps = rows[1:][np.abs(np.diff(series)) > turn / 2]
            warnings.append(
                f"{at_lines(path, lines[wraps].tolist())}: {readings.name(index)!r} wraps around "
                f"by {turn:.6g}, and is unwrapped; give the gain its difference from the setpoint "
                "the short way round"
            )
            values[rows, index] = series = np.unwrap(series, period=turn)
        outliers.append(rows[_spikes(series)])
    pulses = np.concatenate(outliers[states:])
    for index, rows in enumerate(outliers):
        # A pulse of an input and the plant's answer to it are both real.
        if index < states:
            rows = rows[~np.isin(rows, pulses[:, None] + np.arange(_REACH + 1))]
        elif len(rows):
            rows = rows[_beyond_the_rest(values[:, index], rows)]
            rows = rows[~_answered(readings.values[:, :states], rows)]
        if len(rows):
            worst = values[rows, index][np.argmax(np.abs(values[rows, index]))]
            warnings.append(
                f"{at_lines(path, lines[rows].tolist())}: {readings.name(index)!r} has a wild "
                f"sample (an outlier, such as {worst:.4g}), which is left out"
            )
            values[rows, index] = np.nan
    return readings._replace(values=values)


def _turn(series: Array) -> float | None:
    """The angle or count at which it wraps: one that makes its jumps as small as its steps."""
    span = float(np.ptp(series))
    counter = 2.0 ** np.ceil(np.log2(max(span, _LEAST_COUNTER)))
    for turn in (*_TURNS, counter):
        if not 0.75 * turn < span <= 1.001 * turn:
            continue
        steps = np.diff(series)
        if not len(jumps := np.flatnonzero(np.abs(steps) > 0.6 * span)):
            return None
        short = (steps + turn / 2) % turn - turn / 2
        padded = np.pad(short, 1, "reflect")
        before, after, across = padded[jumps], padded[jumps + 2], short[jumps]
        near = np.abs(before) + np.abs(after) + 3 * usual_step(np.abs(short))
        smooth = (np.abs(across) <= near) & (np.abs(across) < turn / 4)
        # A plant that switches between two levels stands still on both sides.
        through = (before * across > 0) & (after * across > 0)
        resting = turn != counter and np.mean(short != 0) > 0.5
        if smooth.mean() > 0.9 and (resting or through.mean() > 0.5):
            return turn
    return None


def _spikes(series: Array) -> Array:
    """Samples that leave their neighbours and come back, far more than anything near them moves."""
    steps = np.abs(np.diff(series))
    usual = usual_step(steps)  # at least one count of a coarse sensor
    jumps = np.flatnonzero(steps > 0.75 * _OUTLIER * usual)
    near = np.unique(np.clip(jumps[:, None] + np.arange(-1, 3), 0, len(series) - 1))
    if not len(near):
        return near
    around = sliding_window_view(np.pad(series, _REACH, "reflect"), 2 * _REACH + 1)[near]
    half = _REACH // 2
    away = np.abs(series[near] - np.median(around[:, half:-half], axis=1))
    local = np.quantile(np.abs(np.diff(around)), 0.7, axis=1)
    shift = np.abs(np.median(around[:, :_REACH], axis=1) - np.median(around[:, -_REACH:], axis=1))
    return np.asarray(near[away > np.maximum(_OUTLIER * np.maximum(local, usual), 2 * shift)])


def _beyond_the_rest(series: Array, rows: Array) -> Array:
    """An input may leap as it likes within its range."""
    rest = np.delete(series, rows)
    low, high = np.nanmin(rest), np.nanmax(rest)
    return np.asarray(np.abs(series[rows] - (low + high) / 2) > 2 * (high - low))


def _answered(states: Array, pulses: Array) -> Array:
    """Whether some state moves unusually soon after each. It may, if none is in these rows."""
    steps = np.abs(np.diff(states, axis=0))
    soon = steps[np.minimum(pulses[:, None] + np.arange(-1, _REACH), len(steps) - 1)]
    known = [column[np.isfinite(column)] for column in steps.T]
    large = [np.quantile(column, 0.9) if len(column) else np.nan for column in known]
    return np.asarray(~(soon <= 2 * np.array(large)).all(axis=(1, 2)))
