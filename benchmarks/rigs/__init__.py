"""Plants that are not ideal, for real_plants.py and the tests. The learner sees only `sense()`."""

from functools import partial
from importlib.util import find_spec
from typing import NamedTuple

from rigs.gym_pendulums import CartPole, DoublePendulum, Pendulum
from rigs.heaters import Heaters
from rigs.quadrotor import Quadrotor
from rigs.random_linear import RandomLinear
from rigs.servo import Servo


class Case(NamedTuple):
    make: partial  # (plant, seed) to a rig; even and odd plants are of two builds
    steps: int = 3200
    epochs: int | None = 7  # None for a standing fleet
    # With four lags, the last quarter is to cost at most this multiple of the reference's.
    near: float | None = 1.15

    @property
    def missing(self):
        """The simulators that this case needs and that are not installed."""
        return [name for name in self.make.func.needs if find_spec(name) is None]


def servo(steps=3200, near=1.15, **flaws):
    return Case(partial(Servo, **flaws), steps, near=near)


# Where `near` is None, the reference is not optimal, the plant changes, or the end costs nothing.
CASES = {
    "ideal": servo(),
    "load_0p3V": servo(load=0.3),
    "load_2V": servo(load=2.0),
    "sensor_1x": servo(sensor=1.0),
    "sensor_3x": servo(sensor=3.0),
    "sensor_10x": servo(sensor=10.0),
    "quantised": servo(quantised=True),
    "encoder_diff": servo(encoder=True),
    "delay1": servo(delay=1),
    "delay2": servo(delay=2),
    "delay2_augmented": servo(delay=2, shows_queue=True),
    "hidden_lag": servo(winding=0.06),
    "coulomb": servo(friction=0.1),
    "deadzone": servo(near=None, deadzone=0.3),
    "saturation": servo(near=None, limit=0.08),
    "hidden_saturation": servo(near=None, limit=0.08, tells_limit=False),
    "coloured": servo(colour=0.95),
    "heavy_tails": servo(heavy_tails=True),
    "glitch": servo(near=None, glitch=3.0),
    "quiet": servo(noise=2e-5),
    "quiet_start": servo(noise=2e-5, start=0.5),
    "no_noise_start": servo(near=None, noise=0.0, start=0.5),
    "no_noise_kicks": servo(noise=0.0, kicks=2.0),
    "kick_after": servo(4800, kick_at=3400),
    "setpoint_reset": servo(jumps=1.0),
    "setpoint_noreset": servo(jumps=1.0, tells_jumps=False),
    "episodes": servo(episode=100),
    "payload_mid": servo(near=None, change=(1600, 2.0)),
    "payload_after": servo(4800, near=None, change=(3400, 2.0)),
    "unload_mid": servo(near=None, change=(1600, 0.2)),
    "random_flawed": Case(partial(RandomLinear), near=None),
    "pendulum_shipped": Case(partial(Pendulum, shake=0.0)),
    "pendulum_noisy": Case(partial(Pendulum, shake=0.2)),
    "cartpole_shipped": Case(partial(CartPole, shake=0.0)),
    "cartpole_noisy": Case(partial(CartPole, shake=0.05)),
    "double_noisy": Case(partial(DoublePendulum, shake=0.01)),
    "tclab_exact": Case(partial(Heaters, exact=True), near=2.0),
    "tclab_nominal": Case(partial(Heaters, exact=False), near=2.0),
    "quadrotor": Case(partial(Quadrotor, shows_rotors=False), 12_800, 9, None),
    "quadrotor_full": Case(partial(Quadrotor, shows_rotors=True), 12_800, 9, None),
}
