"""One log, prepared for the learning code: its fit, and a held-out tail."""

import numpy as np

from fleetlqr.errors import InputError
from fleetlqr.maths.arrays import Array
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.maths.misfit import misfit
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr.protocol import limits
from fleetlqr_client.logs import Log
from fleetlqr_client.offline.choices import Settings
from fleetlqr_client.offline.transitions import split_log

# Transitions beyond the number of regressors: one for the offset, and the rest to show the noise.
_SPARE = 4
# Sums of squares must stay within what a peer accepts.
_LARGEST_VALUE = 1e20


class TooShortError(InputError):
    """The log has too few rows to fit."""


class Recording:
    """`fit` has a row for each logged state, a column for each entry of [s; u], and a constant."""

    def __init__(self, log: Log, settings: Settings) -> None:
        self.log, self.horizon = log, settings.horizon
        self.layout = layout = Dimensions(len(log.state_names), len(log.input_names), settings.lags)
        _check_size(log, layout)
        self.Q, self.R = settings.weights(layout.states, layout.inputs)
        self.rows = sum(len(states) for states, _ in log.segments)
        self.fit_rows = settings.rows_to_fit(self.rows)
        fitted, self.held_out = split_log(log.segments, layout, self.fit_rows)
        if len(fitted) < (needed := layout.regressors + _SPARE):
            raise TooShortError(
                f"{log.path} is too short: the {self.fit_rows} rows to fit hold {len(fitted)} "
                f"transitions, and this model needs {needed}"
            )
        # Sums about zero would lose a small movement of a large value. Going by the first row also
        # leaves a constant column exactly zero, and so plainly unexcited.
        self._origin = np.concatenate([fitted.regressors[0], fitted.targets[0]])
        regressors = fitted.regressors - fitted.regressors[0]
        targets = fitted.targets - fitted.targets[0]
        self.centre: Array = fitted.regressors[0] + regressors.mean(axis=0)
        self.deviations: Array = regressors.std(axis=0)
        factor = misfit(regressors, targets, layout).inflation
        sums = Sums.of(regressors[None], targets[None])
        self.fit = Fit(sums, constant=True, inflation=factor)
        # What the better of holding a state and guessing its mean leaves, on the scale of `fit`.
        steps = targets - regressors[:, : layout.states]
        self.motion: Array = len(steps) * np.var([steps, targets], axis=1).min(axis=0) / factor

    def offset(self, model: Array) -> Array:
        """c in x' = model · [s; u] + c."""
        regressors, targets = np.split(self._origin, [self.layout.regressors])
        result: Array = self.fit.offset(model[None])[0] + targets - model @ regressors
        return result

    @property
    def feedback(self) -> Array:
        """How the other regressors followed x in the log: the gain that was played, in effect."""
        sums = self.fit.sums
        entries = np.r_[: sums.regressors, -1]
        return Fit(Sums(sums.moments[:, entries[:, None], entries], self.layout.states)).model


def _check_size(log: Log, layout: Dimensions) -> None:
    limits.check_dimensions(layout)
    largest = max((np.abs(part).max(initial=0) for s in log.segments for part in s), default=0)
    if largest > _LARGEST_VALUE:
        raise InputError(
            f"{log.path} holds a value of size {largest:g}, and the limit is {_LARGEST_VALUE:g}; "
            "if it marks a missing reading, leave the cell empty"
        )
