"""What every rig has, and the textbook design behind the references, from SciPy alone."""

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.signal import cont2discrete

FELL, RESET = "fell", "reset"


class Rig:
    """A rig has Q, R and K0, and `error`, the true deviation that Q weighs.

    `apply(u)` plays a step and returns FELL, RESET or None. `reference()` gives a controller that
    knows the plant, as a function between deviations from the operating point.
    """

    needs = ()
    operating_state = operating_input = input_limits = None
    steady_input = 0.0  # what holds the true equilibrium; costs count from it

    def sense(self):
        return self.error


def lqr(A, B, Q, R):
    P = solve_discrete_are(A, B, Q, R)
    return -np.linalg.inv(R + B.T @ P @ B) @ B.T @ P @ A


def sampled(A, B, period):
    A, B = np.asarray(A, float), np.asarray(B, float)
    return cont2discrete((A, B, np.eye(len(A)), np.zeros_like(B)), period)[:2]


def padded(matrix, size):
    return np.pad(matrix, (0, size - len(matrix)))


def jacobians(advance, states, inputs):
    """A and B of x' = advance(x, u) at zero, by central differences."""
    nudge = 1e-4
    columns = [
        advance(*np.split(step, [states])) - advance(*np.split(-step, [states]))
        for step in nudge * np.eye(states + inputs)
    ]
    return np.split(np.column_stack(columns) / (2 * nudge), [states], axis=1)


class Lqg:
    """A steady Kalman filter and a gain. The first len(V) states are measured."""

    def __init__(self, A, B, K, W, V):
        seen = len(V)
        spread = solve_discrete_are(A.T, np.eye(len(A), seen), W, V)
        self._correction = spread[:, :seen] @ np.linalg.inv(spread[:seen, :seen] + V)
        self._loop, self._K, self._seen = A + B @ K, K, seen
        self._expected = np.zeros(len(A))

    def __call__(self, y):
        surprise = y[: self._seen] - self._expected[: self._seen]
        estimate = self._expected + self._correction @ surprise
        self._expected = self._loop @ estimate
        return self._K @ estimate
