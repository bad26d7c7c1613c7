"""The supervisor's watch over many steps of many plants at once, for the simulator.

It finds the first step at which `Supervisor` would act, and enters those up to there in each
plant's `Trials`. Axis 0 counts plants, and the last axis steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fleetlqr.maths.arrays import TINY, Array
from fleetlqr_client.supervision.assessment import Offer
from fleetlqr_client.supervision.reference import Steps
from fleetlqr_client.supervision.trials import Trials


def first(events: Array) -> Array:
    """By plant, the first step that is marked, or the number of steps."""
    step = events.argmax(axis=1)
    return np.asarray(np.where(events[np.arange(len(events)), step], step, events.shape[1]))


def quadratic(weight: Array, vectors: Array) -> Array:
    """vᵀ · weight · v, by plant and step."""
    return np.asarray(np.einsum("pxs,pxs->ps", weight @ vectors, vectors))


def bounded(proposals: Array, weights: Array, limit: Array) -> tuple[Array, Array]:
    """Corrections scaled down to the size `limit`, and their sizes. `weights` are √Rᵢᵢ."""
    sizes = np.abs(proposals * weights).max(axis=-1)
    played = np.minimum(sizes, limit)
    return proposals * (played / (sizes + TINY))[..., None], played


class StackedSupervisor(NamedTuple):
    Q: Array
    R: Array
    plants: Sequence[Trials]
    offers: Sequence[Offer]

    def of(self, group: Array) -> "StackedSupervisor":
        plants, offers = ([part[n] for n in group.tolist()] for part in (self.plants, self.offers))
        return StackedSupervisor(self.Q, self.R, plants, offers)

    def observe(self, errors: Array) -> list[int]:
        """Look at the present errors, and tell for how many steps each plant's part lasts."""
        costs = np.vecdot(errors @ self.Q, errors).tolist()
        for trials, cost in zip(self.plants, costs, strict=True):
            trials.observe(cost)
        return [t.steps_left(offer) for t, offer in zip(self.plants, self.offers, strict=True)]

    def follow(self, path: Array, inputs: Array, sizes: Array, lengths: Array) -> Array:
        """Enter up to `lengths` steps, whose corrections had these `sizes`, and tell how many.

        The `path` of the errors begins one step before them.
        """
        plants, moved = self.plants, inputs.copy()
        for own, trials in zip(moved.mT, plants, strict=True):
            own -= trials.mean_input
        thresholds = [
            (t.excess, t.tolerated, t.allowance, t.jump_floor, t.binding, t.motion_price)
            for t in plants
        ]
        start, tolerated, allowance, floor, binding, price = np.array(thresholds).T[:, :, None]
        error_costs, efforts = quadratic(self.Q, path[:, :, 1:]), quadratic(self.R, moved)
        costs, motions = error_costs + efforts, quadratic(self.Q, np.diff(path))
        # Page's CUSUM in closed form: the running sum, less its lowest value so far.
        excess = np.cumsum(np.maximum(costs, price * motions) - tolerated, axis=1) + start
        excess -= np.minimum(np.minimum.accumulate(excess, axis=1), 0)
        last = (excess > allowance) | (sizes >= binding)
        last[:, :-1] |= error_costs[:, 1:] > plants[0].tuning.jump * (floor + excess[:, :-1])
        counts = np.minimum(first(last) + 1, lengths)

        kept = np.arange(last.shape[1]) < counts[:, None]
        sums = (part.sum(axis=1, where=kept).tolist() for part in (costs, efforts, motions))
        totals, peaks = inputs.sum(axis=2, where=kept[:, None]), sizes.max(1, where=kept, initial=0)
        steps = map(Steps, counts.tolist(), *sums, totals, peaks.tolist())
        ends = excess[np.arange(len(counts)), counts - 1].tolist()
        for trials, own, end, offer in zip(plants, steps, ends, self.offers, strict=True):
            trials.record(own, end, offer)
        return np.asarray(counts)
