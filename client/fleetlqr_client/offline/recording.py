"""One log, prepared for the learning code: centred sums, and a held-out tail."""

import numpy as np

from fleetlqr.errors import InputError
from fleetlqr.maths.arrays import Array
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr.protocol import limits
from fleetlqr_client.logs import Log
from fleetlqr_client.offline.choices import Settings
from fleetlqr_client.offline.overconfidence import discounted, overconfidence
from fleetlqr_client.offline.transitions import Layout, split_log

# Transitions beyond the number of regressors: one for the offset, and the rest to show the noise.
_SPARE = 4
# Sums of squares must stay within what a peer accepts.
_LARGEST_VALUE = 1e20


class TooShortError(InputError):
    """The log has too few rows to fit."""


class Recording:
    """`fit` has a row for each logged state, and a column for each entry of [s; u].

    Centring on the log's own means is the same as fitting it an offset of its own.
    """

    def __init__(self, log: Log, settings: Settings) -> None:
        self.log, self.horizon = log, settings.horizon
        self.layout = layout = Layout(len(log.state_names), len(log.input_names), settings.lags)
        _check_size(log, layout)
        self.Q, self.R = settings.weights(layout.states, layout.inputs)
        self.rows = sum(len(states) for states, _ in log.segments)
        self.fit_rows = settings.rows_to_fit(self.rows)
        fitted, self.held_out = split_log(log.segments, layout, self.fit_rows)
        if len(fitted) < (needed := layout.dimensions.regressors + _SPARE):
            raise TooShortError(
                f"{log.path} is too short: the {self.fit_rows} rows to fit hold {len(fitted)} "
                f"transitions, and this model needs {needed}"
            )
        self.centre, regressors = _centred(fitted.regressors)
        self._next_centre, targets = _centred(fitted.targets)
        self.deviations: Array = regressors.std(axis=0)
        factor = overconfidence(regressors, targets)
        self.fit = discounted(Fit(Sums.of(regressors[None], targets[None])), factor)
        # What the better of holding a state and guessing its mean leaves, on the scale of `fit`.
        steps = targets - regressors[:, : layout.states]
        self.motion: Array = np.square([steps, targets]).sum(axis=1).min(axis=0) / factor

    def offset(self, model: Array) -> Array:
        """c in x' = model · [s; u] + c."""
        result: Array = self._next_centre - model @ self.centre
        return result

    @property
    def feedback(self) -> Array:
        """How the other regressors followed x in the log: the gain that was played, in effect."""
        gram, states = self.fit.sums.gram, self.layout.states
        unused = np.zeros((1, gram.shape[1] - states))
        sums = Sums(
            gram[:, :states, :states], gram[:, states:, :states], unused, self.fit.sums.samples
        )
        return Fit(sums).model


def _check_size(log: Log, layout: Layout) -> None:
    states, inputs = layout.dimensions
    if states > limits.STATES or inputs > limits.INPUTS:
        raise InputError(
            f"with {layout.lags} lags the model has {states} states and {inputs} inputs; "
            f"the limits are {limits.STATES} and {limits.INPUTS}"
        )
    largest = max((np.abs(part).max(initial=0) for s in log.segments for part in s), default=0)
    if largest > _LARGEST_VALUE:
        raise InputError(
            f"{log.path} holds a value of size {largest:g}, and the limit is {_LARGEST_VALUE:g}; "
            "if it marks a missing reading, leave the cell empty"
        )


def _centred(values: Array) -> tuple[Array, Array]:
    """Going by the first row leaves a constant column exactly zero, and so plainly unexcited."""
    moved = values - values[0]
    mean = moved.mean(axis=0)
    return values[0] + mean, moved - mean
