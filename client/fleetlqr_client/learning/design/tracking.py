"""Feedforward, and working with the user's controller: equation (9) of equations.md.

The setpoint r, the disturbances d and the baseline b are signals that the plant's model does not
explain. Two small regressions predict them: the moves of v = [r; d] from their own past, and b from
the errors. LQR on the plant and both together then anticipates v. A small price on the correction
keeps an integrator in b from winding up against it.
"""

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import Array, outer
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr_client.learning.policy import Proposal, Task

# Past moves that predict the next: enough for two sine waves. A PID with a filter has order two.
_MOVES, _ORDER = 4, 2
SAMPLES = _MOVES + 2
# Constants and sine waves never die away, so their cost is finite only if it is discounted. On a
# ramp the correction takes over some of an integrator's work, in proportion to 1 − this.
_DISCOUNT = 0.9995
_MEMORY = 2000


def integral_action(task: Task, model: Array) -> Array:
    """By input, whether K0 cancels a steady addition, through a state that Q does not weigh.

    It does if the error that is left costs less than the addition's price.
    """
    states, inputs, K0 = len(task.Q), len(task.R), task.K0[0]
    x, addition = np.split(np.eye(states + inputs), [states])
    u = np.pad(K0 @ x + addition, ((0, task.disturbances), (0, 0)))
    loop, push = np.split(model @ task.dimensions.at_rest(x, u), [states], axis=1)
    error = np.linalg.lstsq(np.eye(states) - loop, push)[0]
    slight = (error.T @ task.Q @ error - task.tuning.correction_price * task.R).diagonal() < 0
    return np.asarray(slight & K0[:, task.Q.diagonal() == 0].any(axis=1))


class Signals:
    """The two regressions. A *history* h holds [x; r; d; b] for `SAMPLES` steps, newest first."""

    def __init__(self, task: Task) -> None:
        states, inputs = len(task.Q), len(task.R)
        self._task, outside = task, states + task.disturbances
        self.width = SAMPLES * (states + outside + inputs)
        samples = np.eye(self.width).reshape(SAMPLES, -1, self.width)
        self._x, self._v, self._b = np.split(samples, [states, states + outside], axis=1)
        self._moves, self._errors = self._v[:-1] - self._v[1:], self._x - self._v[:, :states]
        causes = *self._errors[: _ORDER + 1], *self._b[1 : _ORDER + 1], *self._moves[: _ORDER + 1]
        self._features = (
            (np.vstack(list(self._moves[1:])), self._moves[0]),
            (np.vstack(causes), self._b[0]),
        )
        self._sums = self._sums_of(np.zeros((0, self.width)))

    @property
    def moving(self) -> bool:
        """Whether the setpoint or a disturbance has."""
        return bool(self._sums[0].gram.any())

    def learn(self, histories: Array) -> None:
        kept = np.exp(-len(histories) / _MEMORY)
        self._sums = [
            Sums(kept * old.moments, old.regressors) + new
            for old, new in zip(self._sums, self._sums_of(histories), strict=True)
        ]

    def _sums_of(self, histories: Array) -> list[Sums]:
        rows = histories[None]
        return [Sums.of(rows @ causes.T, rows @ effect.T) for causes, effect in self._features]

    def correction(self, proposal: Proposal, priced: Array) -> Array:
        """The matrix that takes [s; h; m; 1] to the proposal's input less the baseline, where m is
        the trailing mean of the rows [z; x']. `priced` marks the inputs whose baseline may wind up.
        """
        dimensions, inputs, states = self._task.dimensions, len(self._task.R), len(self._task.Q)
        widths = dimensions.size, self.width, dimensions.regressors, states
        s, h, mean_z, mean_x, one = np.split(np.eye(sum(widths) + 1), np.cumsum(widths))
        commanded, v = slice(dimensions.size, dimensions.size + inputs), self._v[0] @ h
        rest = proposal.aim[0] @ np.vstack([v, one])
        input = rest[commanded] + proposal.gain[0] @ (s - rest[: dimensions.size])
        tracks = priced.any() or (proposal.optimal[0] and self.moving)
        if tracks and (gain := self._joint_gain(proposal.estimate[0], priced)) is not None:
            # A disturbance observer: the load is what the model has missed of late.
            load, error = mean_x - proposal.estimate[0] @ mean_z, self._errors[1] @ h
            signals = *(self._moves[:_MOVES] @ h), error, *(self._b[:_ORDER] @ h)
            input = gain @ np.vstack([s, v, *signals, load, mean_z[commanded], one])
        result: Array = input - self._b[0] @ h
        return result

    def _joint_gain(self, model: Array, priced: Array) -> Array | None:
        """For the state [s; v; its last moves; the last error; b now and before; the load; the
        mean input; 1]."""
        task, dimensions, tuning = self._task, self._task.dimensions, self._task.tuning
        states, inputs, outside = len(task.Q), len(task.R), len(self._v[0])
        widths = (
            dimensions.size,
            outside,
            _MOVES * outside,
            states,
            inputs,
            inputs,
            states,
            inputs,
            1,
        )
        picks = np.split(np.eye(sum(widths) + inputs), np.cumsum(widths))
        s, v, moves, last_error, b, last_b, load, mean, one, u = picks

        next_moves = np.vstack([Fit(self._sums[0]).model[0] @ moves, moves[:-outside]])
        next_moves /= max(lqr.spectral_radius(next_moves @ moves.T), 1)
        next_v, plant = v + next_moves[:outside], dimensions.completed(model)
        next_s = plant @ np.vstack([s, u, v[states:]])
        next_s[:states] += load
        error, controller = s[:states] - v[:states], Fit(self._sums[1], constant=True)
        causes = next_s[:states] - next_v[:states], error, last_error, b, last_b
        next_b = controller.model[0] @ np.vstack([*causes, next_moves[: (_ORDER + 1) * outside]])
        next_b = priced[:, None] * (next_b + controller.offset(controller.model).T @ one)
        next_mean = mean + (u - mean) / tuning.load_memory
        joint = np.vstack([next_s, next_v, next_moves, error, next_b, b, load, next_mean, one])

        plant = plant[:, : len(s) + inputs]
        P = lqr.design(plant[None], np.pad(task.Q, (0, len(s) - states)), task.R).P[0]
        price = tuning.correction_price * outer(priced) * lqr.input_weight(plant, P, task.R)
        # The cost is eᵀ Q e + (u − mean)ᵀ R (u − mean) + (u − b)ᵀ Π (u − b). In terms of the
        # input's departure from `cheapest` it has no cross term.
        cheapest = np.linalg.solve(task.R + price, task.R @ mean + price @ b)
        terms = (error, task.Q), (cheapest - mean, task.R), (cheapest - b, price)
        Q = np.sum([part.T @ weight @ part for part, weight in terms], axis=0)[:-inputs, :-inputs]
        joint = _DISCOUNT * (joint + joint @ u.T @ cheapest)
        K, _, ok = lqr.design(joint[None], Q, task.R + price)
        return np.asarray(K[0] + cheapest[:, :-inputs]) if ok[0] else None
