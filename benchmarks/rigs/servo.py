"""A DC servo at 50 Hz: angle and speed, driven in volts. Its flaws can be combined freely."""

from collections import deque
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import block_diag

from rigs.rig import FELL, RESET, Lqg, Rig, lqr, padded, sampled

PERIOD = 0.02
SHAKE = np.array([0.001, 0.05])  # of angle and speed, each step
QUANTA = np.array([2 * np.pi / 1024, 0.1])
Q, R = np.diag([100.0, 1.0]), np.eye(1)


def motor(inertia, winding=0.0):
    """With a winding's time constant, the voltage that has got through is a third state."""
    if not winding:
        return sampled([[0, 1], [0, -2 / inertia]], [[0], [20 / inertia]], PERIOD)
    rates = [[0, 1, 0], [0, -2 / inertia, 20 / inertia], [0, 0, -1 / winding]]
    return sampled(rates, [[0], [0], [1 / winding]], PERIOD)


TIMID = lqr(*motor(1.5), Q, 30 * R)


@dataclass
class Servo(Rig):
    plant: int
    seed: int
    noise: float = 1.0  # as a multiple of SHAKE
    colour: float = 0.0  # correlation of the speed's noise from step to step
    heavy_tails: bool = False
    kicks: float = 0.0  # to the speed, every 300 steps on average
    kick_at: int | None = None  # one kick of 2 rad/s
    load: float = 0.0  # volts at most
    sensor: float = 0.0  # as a multiple of SHAKE
    quantised: bool = False
    encoder: bool = False  # the speed is the difference of two quantised angles
    glitch: float = 0.0  # one false angle
    delay: int = 0
    shows_queue: bool = False  # whether the delayed inputs are part of the measured state
    winding: float = 0.0
    friction: float = 0.0
    deadzone: float = 0.0
    limit: float = np.inf
    tells_limit: bool = True
    start: float = 0.0
    jumps: float = 0.0  # of the angle's error, every 400 steps
    tells_jumps: bool = True
    episode: int = 0
    change: tuple[int, float] | None = None  # the step, and the factor on the inertia
    ramp: int = 1  # the steps that the change takes

    def __post_init__(self):
        self._rng, self._sensor_rng = np.random.default_rng([self.seed, self.plant]).spawn(2)
        self._inertia = (1 + self.plant % 2) * self._rng.uniform(0.98, 1.02)
        self._A, self._B = motor(self._inertia, self.winding)
        self._push = motor(self._inertia)[1][:, 0]  # of a volt that acts at once
        self.steady_input = self._rng.uniform(-self.load, self.load)
        self._glitch_at = self._rng.integers(200, 2000)
        shown = 2 + self.delay * self.shows_queue
        self.Q, self.R, self.K0 = padded(Q, shown), R, np.pad(TIMID, ((0, 0), (0, shown - 2)))
        if self.tells_limit and self.limit < np.inf:
            self.input_limits = -self.limit, self.limit
        self._step, self._gust, self._played = 0, 0.0, 1.0
        self._place(self.start)

    @property
    def error(self):
        return self._x[:2]

    def _place(self, angle):
        self._x = angle * np.eye(len(self._A))[0]
        self._queue, self._counted = deque([0.0] * self.delay), angle

    def sense(self):
        y = self._x[:2].copy()
        if self.sensor:
            y += self.sensor * SHAKE * self._sensor_rng.standard_normal(2)
        if self._step == self._glitch_at:
            y[0] += self.glitch
        if self.quantised or self.encoder:
            y = QUANTA * np.rint(y / QUANTA)
        if self.encoder:
            y[1], self._counted = (y[0] - self._counted) / PERIOD, y[0]
        return np.append(y, self._queue) if self.shows_queue else y

    def apply(self, u):
        if (factor := self._factor()) != self._played:
            self._A, self._B = motor(self._inertia * factor, self.winding)
            self._played = factor
        self._queue.append(float(u[0]))
        volts = min(max(self._queue.popleft(), -self.limit), self.limit)
        volts -= min(max(volts, -self.deadzone), self.deadzone)
        x = self._A @ self._x + self._B[:, 0] * (volts - self.steady_input)
        x[:2] += self._disturbance()
        if self.friction:
            x[:2] -= self._push * min(max(x[1] / self._push[1], -self.friction), self.friction)
        self._x, self._step = x, self._step + 1
        if abs(x[0]) > 10:
            self._place(0.0)
            return FELL
        if self.jumps and self._step % 400 == 200:
            x[0] += self._rng.uniform(-self.jumps, self.jumps)
            return RESET if self.tells_jumps else None
        if self.episode and self._step % self.episode == 0:
            self._place(self._rng.uniform(-0.3, 0.3))
            return RESET
        return None

    def _factor(self):
        """On the inertia now. A slow change goes in a hundred equal ratios."""
        if not self.change or self._step < self.change[0]:
            return 1.0
        done = min(100, 100 * (self._step + 1 - self.change[0]) // self.ramp)
        return self.change[1] ** (done / 100)

    def _disturbance(self):
        rng = self._rng
        draw = rng.standard_t(3, 2) / 3**0.5 if self.heavy_tails else rng.standard_normal(2)
        draw[1] = self._gust = self.colour * self._gust + (1 - self.colour**2) ** 0.5 * draw[1]
        draw *= self.noise * SHAKE
        if self.kicks and rng.random() < 1 / 300:
            draw[1] += rng.choice([-self.kicks, self.kicks])
        if self._step == self.kick_at:
            draw[1] += 2.0
        return draw

    def reference(self):
        before = self._lqg(self._inertia)
        if self.change:
            design = cache(lambda factor: self._lqg(self._inertia * factor))
            return lambda y: design(self._played)(y)
        if self.deadzone:
            return lambda y: (u := before(y)) + self.deadzone * np.sign(u)
        return before

    def _lqg(self, inertia):
        """For the motor's states, then the queue of inputs, the gust, and the load."""
        A, B = motor(inertia, self.winding)
        own = len(A)
        for _ in range(self.delay):
            A, B = np.pad(np.hstack([A, B]), ((0, 1), (0, 0))), np.eye(len(A) + 1)[:, -1:]
        A, B = block_diag(A, self.colour), np.pad(B, ((0, 1), (0, 0)))
        W = padded(np.diag(SHAKE**2), len(A))
        if self.colour:
            A[1, -1], W[1, 1], W[-1, -1] = 1, 1e-10, (1 - self.colour**2) * SHAKE[1] ** 2
        K = lqr(A, B, padded(Q, len(A)), R)
        if self.load:
            A, B, W = block_diag(A, 1), np.pad(B, ((0, 1), (0, 0))), block_diag(W, 1e-5)
            A[:own, -1:] = motor(inertia, self.winding)[1]
            K = np.append(K, [[-1 + K[0, 2:-1].sum()]], axis=1)
        blur = (self.sensor**2 + 1e-6) * SHAKE**2 + (
            self.quantised or self.encoder
        ) * QUANTA**2 / 12
        return Lqg(A, B, K, W, np.diag(blur[: 1 if self.encoder else 2]))
