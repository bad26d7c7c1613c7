"""TCLab's model of two heaters, every 10 s. Its sensors are quantised and lag behind the heaters.

The room drifts by about a degree. With `exact`, a plant knows the input that holds its operating
point; without, all use the first build's, and their rooms differ by up to two degrees.
"""

import contextlib
import io
import random

import numpy as np
from scipy.linalg import block_diag

from rigs.rig import Lqg, Rig, lqr, padded, sampled

PERIOD, ROOM, DRIFT = 10, 21.0, 0.99
POWERS = np.array([[200.0, 100.0], [255.0, 160.0]])
# The simulator's own constants: heat exchange, loss to the room, capacity and the sensors' lag.
EXCHANGE, LOSS, CAPACITY, LAG = np.array([[0.06, -0.01], [-0.01, 0.06]]), 0.05, 5720, 140
QUANTUM = 0.3223


class Heaters(Rig):
    needs = ("tclab",)
    Q, R, K0 = np.eye(2), np.eye(2) / 100, -np.eye(2)
    operating_state, input_limits = np.array([45.0, 38.0]), (0.0, 100.0)

    def __init__(self, plant, seed, exact):
        import tclab

        with contextlib.redirect_stdout(io.StringIO()):
            self._lab = lab = tclab.TCLabModel(synced=False)
        self._rng, self._exact, self._powers = (
            np.random.default_rng([seed, plant]),
            exact,
            POWERS[plant % 2],
        )
        self._room, self._drift = ROOM + (0 if exact else self._rng.uniform(-2, 2)), 0.0
        self.operating_input = self._holding(self._powers if exact else POWERS[0], ROOM)
        self.steady_input = self._holding(self._powers, self._room) - self.operating_input
        lab.P1, lab.P2 = self._powers
        lab._T1, lab._T2 = lab._H1, lab._H2 = self.operating_state.tolist()
        lab.maxstep, lab.tlast, self._time = 1, 0, 0

    def _holding(self, powers, room):
        return (EXCHANGE @ self.operating_state - LOSS * room) * CAPACITY / powers

    @property
    def error(self):
        return np.array([self._lab._T1, self._lab._T2]) - self.operating_state

    def sense(self):
        # Its sensor noise comes from Python's global generator, which the plants would share.
        random.seed(int(self._rng.integers(2**32)))
        return np.array([self._lab.T1, self._lab.T2])

    def apply(self, u):
        self._drift = DRIFT * self._drift + (1 - DRIFT**2) ** 0.5 * self._rng.standard_normal()
        self._lab.Ta, self._time = self._room + self._drift, self._time + PERIOD
        self._lab.Q1(float(u[0]))
        self._lab.Q2(float(u[1]))
        self._lab.update(self._time)

    def reference(self):
        """For the sensors, the heaters, the room, and an offset on each input."""
        rates = np.block([[-np.eye(2) / LAG, np.eye(2) / LAG], [np.zeros((2, 2)), -EXCHANGE]])
        drives = np.pad(
            np.column_stack([np.diag(self._powers) / CAPACITY, [LOSS] * 2]), ((2, 0), (0, 0))
        )
        own, pushes = sampled(rates, drives, PERIOD)
        A, B = block_diag(own, DRIFT, np.eye(2)), np.pad(pushes[:, :2], ((0, 3), (0, 0)))
        A[:4, 4:] = pushes[:, [2, 0, 1]]
        K = np.hstack([lqr(A[:5, :5], B[:5], padded(self.Q, 5), self.R), -np.eye(2)])
        W = np.diag(np.repeat([1e-8, 1 - DRIFT**2, 1e-6 if self._exact else 1e-2], [4, 1, 2]))
        control = Lqg(A, B, K, W, (QUANTUM**2 / 12 + 0.043**2) * np.eye(2))
        return lambda y: control(y + QUANTUM / 2)  # the converter rounds down
