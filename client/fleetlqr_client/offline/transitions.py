"""Cutting a log into transitions between lagged states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr.maths.dimensions import Dimensions


@dataclass(frozen=True)
class Transitions:
    """Axis 0 counts transitions, in the order of the log."""

    regressors: Array  # [s; u]
    targets: Array  # the next x
    ahead: Array  # how many follow without a gap, this one included

    def __len__(self) -> int:
        return len(self.targets)


def split_log(
    segments: Sequence[tuple[Array, Array]], layout: Dimensions, fit_rows: int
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
