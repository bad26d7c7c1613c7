"""Free runs of a model on the rows of a log."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fleetlqr.maths.arrays import TINY, Array
from fleetlqr_client.offline.recording import Recording
from fleetlqr_client.offline.transitions import Transitions

_MOST_STARTS = 5000
_SHOWN_ROWS = 240


def free_run_error(recording: Recording, rows: Transitions, model: Array | None) -> float | None:
    """The root mean square error of x over steps 1 to the horizon, in the log's units.

    From each row the model runs freely on the logged inputs, up to a gap at most.
    None if there are no rows, or if the prediction overflows.
    """
    squares = squared_misses(recording, rows, model)
    return float(np.sqrt(squares.mean())) if np.isfinite(squares).all() else None


def squared_misses(recording: Recording, rows: Transitions, model: Array | None) -> Array:
    """Their mean for each state. No model means holding the last state."""
    starts = np.arange(0, len(rows), -(-len(rows) // _MOST_STARTS) or 1)
    total, count = np.zeros(recording.layout.states), 0
    with np.errstate(all="ignore"):
        for reached, predicted in _free_runs(recording, rows, model, starts):
            total += np.square(predicted - rows.targets[reached]).sum(axis=0)
            count += len(reached)
        return total / count


def preview(recording: Recording, model: Array) -> dict[str, Any] | None:
    """The liveliest held-out rows, each beside its prediction from the horizon before."""
    rows = recording.held_out
    if not (shown := min(len(rows), _SHOWN_ROWS)):
        return None
    steps = (rows.targets - rows.regressors[:, : rows.targets.shape[1]]) ** 2
    moved = np.r_[0, np.cumsum((steps / (steps.mean(axis=0) + TINY)).sum(axis=1))]
    window = np.argmax(moved[shown:] - moved[:-shown]) + np.arange(shown)
    found = np.zeros_like(rows.targets)
    with np.errstate(all="ignore"):
        for reached, predicted in _free_runs(recording, rows, model, window):
            found[reached] = predicted
    if not np.isfinite(found[window]).all():
        return None
    return {
        "horizon": recording.horizon,
        "measured": _rounded(rows.targets[window]),
        "predicted": _rounded(found[window]),
    }


def _free_runs(
    recording: Recording, rows: Transitions, model: Array | None, starts: Array
) -> Iterator[tuple[Array, Array]]:
    """Step by step, the rows that the runs have reached, and what they predict there."""
    n, size, copied = recording.layout.states, recording.layout.size, recording.layout.copied
    lagged = rows.regressors[starts, :size]
    for _ in range(min(recording.horizon, rows.ahead.max(initial=0))):
        regressors = np.hstack([lagged, rows.regressors[starts, size:]])
        predicted = (
            lagged[:, :n] if model is None else regressors @ model.T + recording.offset(model)
        )
        yield starts, predicted
        going = rows.ahead[starts] > 1
        lagged, starts = np.hstack([predicted, regressors[:, copied]])[going], starts[going] + 1


def _rounded(values: Array) -> list[list[float]]:
    """A list for each state, with more digits than a picture shows."""
    digits = 4 - np.floor(np.log10(np.ptp(values, axis=0) + 1e-12)).astype(int)
    return [column.round(count).tolist() for column, count in zip(values.T, digits, strict=True)]
