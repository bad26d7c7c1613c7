"""Errors of prediction on the held-out rows of a log."""

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr_client.offline.recording import Recording

_MOST_STARTS = 5000


def held_out_error(recording: Recording, model: Array, offset: Array) -> float | None:
    """The root mean square error of x over steps 1 to the horizon, in the log's units.

    From each held-out row the model runs freely on the logged inputs, up to a gap at most.
    None if nothing is held out, or if the prediction overflows.
    """
    tail, layout = recording.held_out, recording.layout
    if not len(tail):
        return None
    size, copied = layout.size, layout.copied
    rows = np.arange(0, len(tail), -(-len(tail) // _MOST_STARTS))
    lagged, total, count = tail.regressors[rows, :size], 0.0, 0
    with np.errstate(all="ignore"):
        for _ in range(min(recording.horizon, tail.ahead.max())):
            regressors = np.hstack([lagged, tail.regressors[rows, size:]])
            predicted = regressors @ model.T + offset
            total += np.square(predicted - tail.targets[rows]).sum()
            count += predicted.size
            going = tail.ahead[rows] > 1
            lagged, rows = np.hstack([predicted, regressors[:, copied]])[going], rows[going] + 1
    return float(np.sqrt(total / count)) if np.isfinite(total) else None
