"""Cutting a log into transitions between lagged states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr.maths.dimensions import Dimensions

Segments = Sequence[tuple[Array, Array]]
# Searches among many models go by this many rows at most, in stretches from all over the log.
_EXCERPT, _STRETCH = 20_000, 1000
# A state stands still where it moves by less than this share of its range.
_STILL = 0.1


@dataclass(frozen=True)
class Transitions:
    """Axis 0 counts transitions, in the order of the log."""

    regressors: Array  # [s; u]
    targets: Array  # the next x
    ahead: Array  # how many follow without a gap, this one included

    def __len__(self) -> int:
        return len(self.targets)


def rows_in(segments: Segments) -> int:
    return sum(len(states) for states, _ in segments)


def between(segments: Segments, start: int, stop: int) -> Segments:
    """These rows, counted through all segments."""
    found = []
    for states, inputs in segments:
        rows = slice(max(start, 0), max(stop, 0))
        found += [(states[rows], inputs[rows])] * bool(len(states[rows]))
        start, stop = start - len(states), stop - len(states)
    return found


def excerpt(segments: Segments) -> Segments:
    if (rows := rows_in(segments)) <= _EXCERPT:
        return segments
    starts = np.linspace(0, rows - _STRETCH, _EXCERPT // _STRETCH).astype(int)
    return [part for start in starts for part in between(segments, start, start + _STRETCH)]


def from_rest(segments: Segments, lags: int) -> Segments:
    """With a past for each that rests until an early step, which lags would otherwise lose."""
    found = []
    for states, inputs in segments:
        first = int((inputs[: lags + 1] != inputs[0]).any(axis=1).argmax())
        before = np.abs(states[: first + 1] - states[0])
        rests = first > 1 and (before <= _STILL * np.ptp(states, axis=0)).all()
        rows = np.maximum(np.arange(-lags * int(rests), len(states)), 0)
        found.append((states[rows], inputs[rows]))
    return found


def transitions(segments: Segments, lags: int) -> Transitions:
    layout = Dimensions(segments[0][0].shape[1], segments[0][1].shape[1], lags)
    return split_log(segments, layout, 0)[1]


def split_log(
    segments: Segments, layout: Dimensions, fit_rows: int
) -> tuple[Transitions, Transitions]:
    """Those that end within the first `fit_rows` rows, and the rest. None crosses a gap."""
    lags = layout.lags
    regressors = [np.empty((0, layout.regressors))]
    targets, ahead = [np.empty((0, layout.states))], [np.empty(0, dtype=int)]
    fitted = 0
    for states, inputs in segments:
        if (count := len(states) - lags - 1) > 0:
            windows = [slice(lags - lag, lags - lag + count) for lag in range(lags + 1)]
            columns = [states[w] for w in windows] + [inputs[w] for w in windows[1:] + windows[:1]]
            regressors.append(np.hstack(columns))
            targets.append(states[lags + 1 :])
            ahead.append(np.arange(count, 0, -1))
            fitted += min(count, max(0, fit_rows - lags - 1))
        fit_rows -= len(states)
    z, x, left = np.concatenate(regressors), np.concatenate(targets), np.concatenate(ahead)
    within = np.minimum(left[:fitted], np.arange(fitted, 0, -1))
    return (
        Transitions(z[:fitted], x[:fitted], within),
        Transitions(z[fitted:], x[fitted:], left[fitted:]),
    )
