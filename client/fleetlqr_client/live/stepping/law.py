"""One plant's control, arranged so that a step takes as few NumPy calls as possible.

It avoids calls that release the interpreter lock, such as `dot`, `take`, a random draw, or anything
with over 500 results: the network thread could then hold a step up for milliseconds.
"""

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import TINY, Array
from fleetlqr_client.learning.control import Control, Task

# The state is predicted this many steps ahead, to see whether it will stay within its limits.
_AHEAD = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
# Noise is taken to carry it this many standard deviations further.
_CHANCE = 2.0


class Law:
    """Never changed once it is made, so a step cannot mix two gains."""

    def __init__(self, control: Control, task: Task, *, lenient: bool) -> None:
        self.control, self.lenient = control, lenient
        self.learnt, self.recovery = bool(control.learnt[0]), float(control.recovery[0])
        self.account = int(control.account[0])
        self.dither: Array | None = control.dither[0] if control.dither.any() else None
        self.dimensions = dimensions = task.dimensions
        self.K0: Array = task.lagged(task.lags).K0[0]
        self._matrix = np.concatenate([control.guard[0], control.gain[0], self.K0])
        self._gain = slice(dimensions.size, dimensions.regressors)
        self._paths = None if np.isinf(task.room).all() else self._predictors()

    def rest(self, setpoint: Array) -> tuple[Array, Array]:
        """s̄ and ū."""
        aim, size = self.control.aim[0], self.dimensions.size
        rest = aim[:, :-1] @ setpoint + aim[:, -1]
        return rest[:size], rest[size:]

    def feedforward(self, setpoint: Array) -> Array:
        """What the model's equilibrium for a setpoint adds to K0's own answer to it."""
        aim, size = self.control.aim[0, :, :-1] @ setpoint, self.dimensions.size
        return np.asarray(
            aim[size:] - self.K0 @ aim[:size] + self.K0[:, : len(setpoint)] @ setpoint
        )

    def respond(self, error: Array) -> tuple[float, Array, Array]:
        """For s − s̄: the guard's level, and the feedback of the gain and of K0."""
        products = self._matrix @ error
        level = float(error @ products[: self._gain.start])
        return level, products[self._gain], products[self._gain.stop :]

    def reach(self, error: Array, shift: Array, lowest: Array, highest: Array) -> list[float]:
        """The share of the way to a limit that x is going, under the gain and under K0.

        `shift` is x̄, and the limits, as seen from the setpoint.
        """
        assert self._paths is not None, "only a task with limits asks"
        paths = self._paths @ error + shift
        noise = _CHANCE * self.control.noise[0]
        shares = np.maximum((paths + noise) / (highest + TINY), (paths - noise) / (lowest - TINY))
        return list(shares.max(axis=(1, 2)))

    def _predictors(self) -> Array:
        """From s − s̄ to x − x̄: by gain, and by step ahead. Without a model, only the present."""
        dimensions, estimate = self.dimensions, self.control.estimate[0]
        paths = [np.tile(np.eye(dimensions.states, dimensions.size), (2, 1, 1))]
        if not np.isnan(estimate).any():
            gains = np.array([self.control.gain[0], self.K0])
            loops = lqr.closed_loop(dimensions.completed(estimate), gains)
            # Both are taken to hold, whatever a young model makes of them.
            loops /= np.maximum(lqr.spectral_radius(loops), 1)[:, None, None]
            paths += [paths[0] @ np.linalg.matrix_power(loops, steps) for steps in _AHEAD]
        return np.stack(paths, axis=1)
