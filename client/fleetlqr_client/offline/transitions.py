"""Cutting a log into transitions between lagged states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr.protocol.messages import Dimensions


@dataclass(frozen=True)
class Layout:
    """The lagged state is s = [x(t), x(t−1), …, x(t−lags), u(t−1), …, u(t−lags)].

    Past inputs belong in it because they are what moved the states that the log does not show.
    """

    states: int
    inputs: int
    lags: int

    @property
    def dimensions(self) -> Dimensions:
        return Dimensions(self.states + self.lags * (self.states + self.inputs), self.inputs)

    def labels(self, states: Sequence[str], inputs: Sequence[str]) -> list[str]:
        past = range(1, self.lags + 1)
        older = [f"{n}[t-{lag}]" for names in (states, inputs) for lag in past for n in names]
        return [f"{name}[t]" for name in states] + older

    def columns_of_input(self, index: int) -> Array:
        """Where one input stands in [s; u], at every lag."""
        first = self.states * (self.lags + 1) + index
        return np.arange(first, self.dimensions.regressors, self.inputs)

    @property
    def copied(self) -> Array:
        """The entries of [s; u] that become the past in the next s."""
        size, past_inputs = self.dimensions.states, self.states * (self.lags + 1)
        inputs = np.r_[size : size + self.inputs, past_inputs:size][: self.lags * self.inputs]
        return np.concatenate([np.arange(self.states * self.lags), inputs])

    def completed(self, model: Array) -> Array:
        """[A B] for s, from its rows for x. The other rows only copy, so they are not learnt."""
        return np.concatenate([model, np.eye(self.dimensions.regressors)[self.copied]])


@dataclass(frozen=True)
class Transitions:
    """Axis 0 counts transitions, in the order of the log."""

    regressors: Array  # [s; u]
    targets: Array  # the next x
    ahead: Array  # how many follow without a gap, this one included

    def __len__(self) -> int:
        return len(self.targets)


def split_log(
    segments: Sequence[tuple[Array, Array]], layout: Layout, fit_rows: int
) -> tuple[Transitions, Transitions]:
    """Those that end within the first `fit_rows` rows, and the rest. None crosses a gap."""
    lags = layout.lags
    regressors = [np.empty((0, layout.dimensions.regressors))]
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
