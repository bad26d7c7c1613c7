"""The sizes of a model, and where each measurement stands in its lagged state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fleetlqr.maths.arrays import Array


class Dimensions(NamedTuple):
    """The lagged state is s = [x(t), x(t−1), …, x(t−lags), u(t−1), …, u(t−lags)].

    Past inputs belong in it because they are what moved the states that are not measured. A model
    has a row for each entry of x, and a column for each regressor in z = [s; u].
    """

    states: int
    inputs: int
    lags: int = 0

    @property
    def size(self) -> int:
        """The length of s."""
        return self.states + self.lags * (self.states + self.inputs)

    @property
    def regressors(self) -> int:
        return (self.lags + 1) * (self.states + self.inputs)

    @property
    def model(self) -> tuple[int, int]:
        return self.states, self.regressors

    @property
    def flat(self) -> "Dimensions":
        """The same plant with s taken for its state."""
        return Dimensions(self.size, self.inputs)

    @property
    def copied(self) -> Array:
        """The entries of z that become the past in the next s."""
        size, past_inputs = self.size, self.states * (self.lags + 1)
        inputs = np.r_[size : size + self.inputs, past_inputs:size][: self.lags * self.inputs]
        return np.concatenate([np.arange(self.states * self.lags), inputs])

    def within(self, lags: int) -> Array:
        """The entries of z that a model with fewer lags keeps."""
        past_inputs = self.states * (self.lags + 1)
        kept_inputs = slice(past_inputs, past_inputs + self.inputs * lags)
        return np.asarray(
            np.r_[: self.states * (lags + 1), kept_inputs, self.size : self.regressors]
        )

    def lags_of(self, gains: Array) -> int:
        """How far back any of these gains for s looks. One that is NaN counts as none."""
        ages = np.arange(self.lags + 1)
        ages = np.concatenate([ages.repeat(self.states), ages[1:].repeat(self.inputs)])
        return int((ages * (np.abs(gains) > 0)).max())

    def at_rest(self, state: Array, input: Array) -> Array:
        """z for a plant that has stood still. Both are columns, with any leading axes."""
        return np.concatenate([state] * (self.lags + 1) + [input] * (self.lags + 1), axis=-2)

    def columns_of_input(self, index: int) -> Array:
        """Where one input stands in z, at every lag."""
        return np.arange(self.states * (self.lags + 1) + index, self.regressors, self.inputs)

    def labels(self, states: Sequence[str], inputs: Sequence[str]) -> list[str]:
        past = range(1, self.lags + 1)
        older = [f"{n}[t-{lag}]" for names in (states, inputs) for lag in past for n in names]
        return [f"{name}[t]" for name in states] + older

    def completed(self, models: Array) -> Array:
        """[A B] for s, from its rows for x. The other rows only copy, so they are not learnt."""
        if not self.lags:
            return models
        copies = np.eye(self.regressors)[self.copied]
        return np.concatenate(
            [models, np.broadcast_to(copies, (*models.shape[:-2], *copies.shape))], axis=-2
        )

    def __str__(self) -> str:
        if self.lags:
            return f"{self.states} states, {self.inputs} inputs and {self.lags} lags"
        return f"{self.states} states and {self.inputs} inputs"
