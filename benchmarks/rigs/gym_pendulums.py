"""Gymnasium's pendulum, and its MuJoCo cart-pole and double pendulum, each held upright.

`shake` is a random force on the actuator. Without it, episodes of 200 steps keep the plant moving.
"""

import numpy as np

from rigs.rig import FELL, RESET, Rig, jacobians, lqr


class _Upright(Rig):
    def __init__(self, name, plant, seed, shake, **options):
        import gymnasium

        self._env = gymnasium.make(name, **options).unwrapped
        self._env.reset(seed=1000 * seed + plant)
        self._rng, self._shake, self._step = np.random.default_rng([seed, plant]), shake, 0
        self.input_limits = (
            self._env.action_space.low[0].item(),
            self._env.action_space.high[0].item(),
        )

    def apply(self, u):
        fell = self._advance(u + self._shake * self._rng.standard_normal(1))
        self._step += 1
        if fell or (not self._shake and self._step % 200 == 0):
            self._restart()
            return FELL if fell else RESET
        return None

    def _linear(self):
        def advance(x, u):
            self._put(x)
            self._advance(u)
            return self.error

        states = len(self.Q)
        return *jacobians(advance, states, 1), advance(np.zeros(states), np.zeros(1))

    def reference(self):
        A, B, drift = self._model
        K, rest = lqr(A, B, self.Q, self.R), np.zeros(len(A))
        # The cart-pole's pole sits a millimetre off its axis, so it balances at a slight angle.
        rest[1:] = np.linalg.lstsq((np.eye(len(A)) - A)[:, 1:], drift)[0]
        return lambda y: K @ (y - rest)


class Pendulum(_Upright):
    needs = ("gymnasium",)
    Q, R, K0 = np.diag([1.0, 0.1]), np.array([[0.001]]), np.array([[-7.0, -0.8]])

    def __init__(self, plant, seed, shake):
        super().__init__("Pendulum-v1", plant, seed, shake)
        self._env.m, self._env.l = (0.7, 0.8) if plant % 2 else (1.0, 1.0)
        self._model = self._linear()
        self._restart()

    def _put(self, x):
        self.error = self._env.state = x

    def _restart(self):
        self._put(self._env.np_random.uniform(-0.15, 0.15, 2))

    def _advance(self, u):
        self._env.step(u)
        self.error = np.array(self._env.state, dtype=float)
        return abs(self.error[0]) > np.pi / 2


class CartPole(_Upright):
    needs = ("gymnasium", "mujoco")

    def __init__(self, plant, seed, shake, name="InvertedPendulum-v5", **options):
        super().__init__(name, plant, seed, shake, **options)
        body, joints = self._env.model, self._env.model.nq
        self.Q, self.R = np.diag(np.repeat([1.0, 10.0, 0.1], [1, joints - 1, joints])), np.eye(1)
        self.K0 = lqr(*self._linear()[:2], self.Q, 100 * self.R)
        if plant % 2:
            body.body_mass[1] *= 1.4
            body.body_mass[-1] *= 1.2
            body.body_inertia[-1] *= 1.2
        self._model = self._linear()
        self._restart()

    def _put(self, x):
        self._env.set_state(*np.split(x, 2))

    def _restart(self):
        self._env.reset()
        self.error = self._env.state_vector()

    def _advance(self, u):
        _, _, fell, _, _ = self._env.step(u)
        self.error = self._env.state_vector()
        return fell


class DoublePendulum(CartPole):
    def __init__(self, plant, seed, shake):
        # The usual scatter of a start, 0.1, is beyond what a linear gain can catch.
        super().__init__(plant, seed, shake, "InvertedDoublePendulum-v5", reset_noise_scale=0.02)
