"""Transitions from the control thread, summed for the network thread."""

import threading

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr.maths.regression import Sums
from fleetlqr.protocol.messages import Dimensions

_ROWS = 256


class Recorder:
    """Rows wait in a small buffer, since summing many at once costs little more than one."""

    def __init__(self, dimensions: Dimensions) -> None:
        self._dimensions = dimensions
        self._rows = np.empty((1, _ROWS, dimensions.regressors + dimensions.states))
        self._filled = 0
        self._sums = Sums.empty(1, dimensions)
        self._lock = threading.Lock()  # held for microseconds, and never across a solve or I/O
        self.steps = 0

    def add(self, state: Array, applied: Array, next_state: Array) -> None:
        with self._lock:
            np.concatenate((state, applied, next_state), out=self._rows[0, self._filled])
            self._filled += 1
            self.steps += 1
            if self._filled == _ROWS:
                self._fold()

    def take(self) -> Sums:
        """The transitions since the last call."""
        with self._lock:
            self._fold()
            sums, self._sums = self._sums, Sums.empty(1, self._dimensions)
        return sums

    def _fold(self) -> None:
        rows, regressors = self._rows[:, : self._filled], self._dimensions.regressors
        self._sums += Sums.of(rows[..., :regressors], rows[..., regressors:])
        self._filled = 0
