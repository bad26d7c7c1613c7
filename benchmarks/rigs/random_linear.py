"""Random linear plants with several flaws at once. Each seed draws another of each."""

import numpy as np

from rigs.rig import FELL, Rig, lqr, sampled


class RandomLinear(Rig):
    def __init__(self, plant, seed):
        kind, self._rng = np.random.default_rng([seed, 7]), np.random.default_rng([seed, plant, 7])
        states = kind.integers(1, 6)
        inputs = kind.integers(1, min(states, 2) + 1)
        rates = kind.standard_normal((states, states)) / states**0.5
        rates -= (np.linalg.eigvals(rates).real.max() - kind.uniform(-0.5, 0.1)) * np.eye(states)
        self._A, B = sampled(
            rates, kind.standard_normal((states, inputs)), kind.choice([0.05, 0.2])
        )
        self._B = B * (1.3 if plant % 2 else 1.0)
        self.Q, self.R = np.eye(states), 10 ** kind.uniform(-2, 0) * np.eye(inputs)
        self.K0 = lqr(self._A, B, self.Q, 10 * np.eye(inputs))
        # Noise comes through a few channels, so it is correlated between states.
        self._shake = 0.01 * kind.standard_normal((states, kind.integers(1, states + 1)))
        delay, sensor, quantum, load, colour, glitches = kind.random(6) < 0.4
        self._queue = [np.zeros(inputs)] * (delay * kind.integers(1, 4))
        self._sensor, self._quantum, self._colour = 0.02 * sensor, 0.02 * quantum, 0.8 * colour
        self._glitches = 0.002 * glitches
        self.steady_input = 0.2 * load * self._rng.uniform(-1, 1, inputs)
        self.error, self._gust = np.zeros(states), np.zeros(self._shake.shape[1])

    def sense(self):
        y = self.error + self._sensor * self._rng.standard_normal(len(self.error))
        y[0] += 2.0 * (self._rng.random() < self._glitches)
        return self._quantum * np.rint(y / self._quantum) if self._quantum else y

    def apply(self, u):
        self._queue.append(u)
        self._gust = self._colour * self._gust + self._rng.standard_normal(len(self._gust))
        push = self._B @ (self._queue.pop(0) - self.steady_input) + self._shake @ self._gust
        self.error = self._A @ self.error + push
        if np.abs(self.error).max() > 100:
            self.error = np.zeros_like(self.error)
            return FELL
        return None

    def reference(self):
        """The best gain were there no flaws. It is not optimal, and may not even hold."""
        K = lqr(self._A, self._B, self.Q, self.R)
        return lambda y: K @ y + self.steady_input
