"""RotorPy's Crazyflie at hover, at 50 Hz, in gusts of 0.3 m/s. The builds weigh 30 g and 36 g.

The state is position, velocity, attitude, rates and the four rotors' thrusts, which lag 72 ms
behind the inputs. Thrusts are in units of the hover thrust.
"""

import numpy as np

from rigs.rig import FELL, Lqg, Rig, jacobians, lqr, padded

PERIOD = 0.02
Q, R = np.diag(np.repeat([10.0, 1.0, 1.0, 0.01], 3)), 10 * np.eye(4)


class Airframe:
    def __init__(self, heaviness):
        from rotorpy.vehicles.crazyflie_params import quad_params
        from rotorpy.vehicles.multirotor import Multirotor

        heavier = {key: heaviness * quad_params[key] for key in ("mass", "Ixx", "Iyy", "Izz")}
        self._vehicle = Multirotor(quad_params | heavier)
        self._hover = np.sqrt(9.81 * heavier["mass"] / (4 * quad_params["k_eta"]))

    def advance(self, x, u, wind=(0.0, 0.0, 0.0)):
        """One midpoint step of RotorPy's equations, which is many times quicker than its solver."""
        vehicle, turn = self._vehicle, np.append(x[6:9] / 2, 1)
        parts = {"x": x[:3], "v": x[3:6], "q": turn / np.linalg.norm(turn), "w": x[9:12]}
        start = vehicle._pack_state(parts | {"wind": wind, "rotor_speeds": self._speeds(x[12:])})
        command = self._speeds(u)
        middle = start + PERIOD / 2 * vehicle._s_dot_fn(0, start, command)
        end = vehicle._unpack_state(start + PERIOD * vehicle._s_dot_fn(0, middle, command))
        attitude, thrusts = 2 * end["q"][:3] / end["q"][3], (end["rotor_speeds"] / self._hover) ** 2
        return np.concatenate([end["x"], end["v"], attitude, end["w"], thrusts - 1])

    def _speeds(self, thrusts):
        return self._hover * np.sqrt(np.maximum(1 + thrusts, 0))


class Quadrotor(Rig):
    needs = ("rotorpy",)
    R, input_limits = R, (-1.0, 0.6)

    def __init__(self, plant, seed, shows_rotors):
        self._rng, self._shown = np.random.default_rng([seed, plant]), 16 if shows_rotors else 12
        self._airframe, self._x = Airframe(1.2 if plant % 2 else 1.0), np.zeros(16)
        # K0 is a timid LQR gain for the light build, with each rotor taken to be half way there.
        K = lqr(*jacobians(Airframe(1.0).advance, 16, 4), padded(Q, 16), 30 * R)
        K0 = np.linalg.inv(np.eye(4) - K[:, 12:] / 2) @ K[:, :12]
        self.Q, self.K0 = padded(Q, self._shown), np.pad(K0, ((0, 0), (0, self._shown - 12)))

    @property
    def error(self):
        return self._x[: self._shown]

    def apply(self, u):
        draws = self._rng.standard_normal(7)
        self._x = x = self._airframe.advance(self._x, u + 0.01 * draws[:4], 0.3 * draws[4:])
        if np.abs(x[:3]).max() > 3 or np.abs(x[6:8]).max() > 1:
            self._x = np.zeros(16)
            return FELL
        return None

    def reference(self):
        A, B = jacobians(self._airframe.advance, 16, 4)
        K = lqr(A, B, padded(Q, 16), R)
        if self._shown == 16:
            return lambda y: K @ y
        gusts = np.diag(np.repeat([1e-10, 2e-6, 1e-10], [3, 3, 10]))
        return Lqg(A, B, K, 0.01**2 * B @ B.T + gusts, 1e-10 * np.eye(12))
