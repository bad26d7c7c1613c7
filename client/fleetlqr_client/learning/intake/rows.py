"""Steps of a real plant, as the control thread hands them to the learner."""

from typing import NamedTuple

import numpy as np

from fleetlqr.maths.arrays import Array

UNACCOUNTED = -1


class Rows(NamedTuple):
    """Axis 0 counts steps."""

    regressors: Array
    targets: Array
    dither: Array  # as far as the input limits let it through
    setpoints: Array
    account: Array  # of the ledger, or UNACCOUNTED

    def where(self, which: Array | slice) -> "Rows":
        return Rows(*(part[which] for part in self))

    def then(self, later: "Rows") -> "Rows":
        return Rows(*map(np.concatenate, zip(self, later, strict=True)))

    @property
    def steps(self) -> int:
        return len(self.targets)


def detrended(values: Array) -> Array:
    """Without their straight line in time, which a drifting load would put in state and residual
    alike. The last axis but one counts steps."""
    times = np.linspace(-1, 1, values.shape[-2])[:, None]
    slopes = times.T @ values / max(np.square(times).sum(), 1)
    result: Array = values - values.mean(axis=-2, keepdims=True) - times @ slopes
    return result
