"""Four of Gymnasium's pendulums, of two builds, with a late motor and an unknown load.

    pip install gymnasium
    fleetlqr server --states 2 --inputs 1 --lags 2 --clients 4 \\
        --set schedule.epochs=6 --out runs/gym &
    python examples/gymnasium_pendulums.py
"""

import sys
from contextlib import ExitStack

import gymnasium
import numpy as np

from fleetlqr_client import Controller

Q, R = np.diag([1.0, 0.1]), np.array([[0.001]])
K0 = np.array([[-7.0, -0.8]])  # holds both builds, but sluggishly


class Rig:
    """The torque acts one step late, beside a steady load and gusts."""

    def __init__(self, seed):
        self._env = gymnasium.make("Pendulum-v1", g=6.0 if seed % 2 else 9.0, max_episode_steps=-1)
        self._rng, self._waiting = np.random.default_rng(seed), np.zeros(1)
        self._observation, _ = self._env.reset(seed=seed, options={"x_init": 0.02, "y_init": 0.02})

    def sense(self):
        cosine, sine, rate = self._observation.tolist()
        return np.array([np.arctan2(sine, cosine), rate])

    def apply(self, torque):
        push = self._waiting + 0.2 + 0.1 * self._rng.standard_normal(1)
        self._observation, self._waiting = self._env.step(push)[0], torque


def balance(address):
    """Run the fleet to the end, and return each member's rig and controller."""
    options = {"Q": Q, "R": R, "K0": K0, "lags": 2, "input_limits": (-2, 2), "wait": True}
    with ExitStack() as stack:
        fleet = []
        for seed in range(4):
            controller = Controller.connect(address, name=f"pendulum-{seed}", seed=seed, **options)
            fleet.append((Rig(seed), stack.enter_context(controller)))
        while not all(controller.finished for _, controller in fleet):
            for rig, controller in fleet:
                rig.apply(controller.step(rig.sense()))
    return fleet


if __name__ == "__main__":
    for _, controller in balance(*sys.argv[1:] or ["127.0.0.1:50051"]):
        print(controller.status)
