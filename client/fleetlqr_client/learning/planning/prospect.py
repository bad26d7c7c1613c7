"""What the posterior mean predicts of one given gain, and where to aim it: equation (8)."""

from dataclasses import dataclass

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import TINY, Array, definite, inner, outer
from fleetlqr.maths.regression import Fit
from fleetlqr_client.learning.belief.posterior import Posterior
from fleetlqr_client.learning.belief.shortening import Shortening
from fleetlqr_client.learning.control import Task
from fleetlqr_client.learning.planning.outlook import cost_risk

# The steady input costs this share of R: enough to choose among equilibria, and no steady error.
_STEADY_INPUT = 1e-6
# Against a load, k is at most this multiple of the input so far, and of the gain's own feedback.
_REACH = 3.0


@dataclass(frozen=True)
class Prospect:
    gain: Array
    loop: Array  # L = A + B K
    radius: Array
    stage: Array  # Q + Kᵀ R K
    P: Array
    price: Array  # Ψ = R + Bᵀ P B
    cost: Array  # trace(P W)

    @staticmethod
    def of(gain: Array, belief: Posterior, task: Task, samples: Array) -> "Prospect":
        """The gain is taken to hold. Where the model says otherwise, or has a mode slower than so
        few samples can show, its loop is slowed no further than that."""
        loop = lqr.closed_loop(belief.mean, gain)
        found = np.maximum(lqr.spectral_radius(loop), 1e-9)
        radius = np.minimum(found, 1 - 0.5 / np.maximum(samples, 1))
        loop = loop * (radius / found)[:, None, None]
        stage = task.Q + gain.mT @ task.R @ gain
        P = lqr.accumulated(loop.mT, stage)
        price = lqr.input_weight(belief.mean, P, task.R)
        return Prospect(gain, loop, radius, stage, P, price, inner(P, belief.noise))

    def stirred(self, belief: Posterior, dither: Array, noise: Array | float = 0.0) -> Array:
        """The covariance of s that this dither causes, with noise of this covariance."""
        pushes = lqr.split(belief.mean)[1] @ dither
        return lqr.accumulated(self.loop, noise + pushes @ pushes.mT)

    def error(self, belief: Posterior) -> Array:
        """The relative standard error of `cost`."""
        covariance = lqr.accumulated(self.loop, belief.noise)
        return np.sqrt(cost_risk(belief, self.gain, self.P, self.loop, covariance))

    def aim(self, short: Shortening, task: Task, fit: Fit, share: Array) -> Array:
        """The equilibrium z = aim · [r; 1] for a setpoint r, under u = K (s − r) + k.

        k goes this `share` of the way to where x is expected to lie nearest to r. The model is
        surest in the middle of the data, and its errors count towards the distance.
        """
        belief, offset = short.belief, fit.offset(short.estimate)
        (states, inputs, lags), size, plants = short.layout, short.layout.size, len(share)
        centre = fit.centre[:, short.kept]
        settle = np.linalg.inv(np.eye(size) - self.loop)
        rest = np.concatenate([settle, self.gain @ settle], axis=1)
        lever = rest @ lqr.split(belief.mean)[1]
        lever[:, size:] += np.eye(inputs)
        held = (
            self.gain[:, :, : states * (lags + 1)].reshape(plants, inputs, -1, states).sum(axis=2)
        )
        aim = np.concatenate([-lever @ held, rest[:, :, :states] @ offset[:, :, None]], axis=2)

        doubt = inner(settle.mT @ task.Q @ settle, belief.noise)[:, None, None] * belief.covariance
        weight = doubt.copy()
        weight[:, :size, :size] += task.Q
        weight[:, size:, size:] += _STEADY_INPUT * task.R
        pull = -weight @ aim
        pull[:, :size, :states] += task.Q[:, :states]
        pull[:, :, -1:] += doubt @ centre[:, :, None]
        k = np.linalg.solve(definite(lever.mT @ weight @ lever), lever.mT @ pull)
        played = short.of_regressors(fit.sums.gram) / fit.sums.samples[:, None, None] + outer(
            centre
        )
        used = inner(
            task.R, played[:, size:, size:] + self.gain @ played[:, :size, :size] @ self.gain.mT
        )
        reach = _REACH * np.sqrt(np.abs(used))
        effort = np.sqrt(np.vecdot(k[:, :, -1] @ task.R, k[:, :, -1]))
        k[:, :, -1] *= np.minimum(1, reach / (effort + TINY))[:, None]
        result: Array = aim + share[:, None, None] * lever @ k
        return result
