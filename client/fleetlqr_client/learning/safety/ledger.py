"""What a plant has measured under K0 and under its learnt gain: equation (9) of docs/equations.md.

Axis 0 counts plants.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, inner
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.maths.regression import Sums

# The accounts, along axis 1: K0 with faint dither or none, a learnt gain, and K0 with more dither.
BASELINE, TRIAL, EXPLORED = range(3)
# The first two weigh as this many steps at most, so that a long good record hides no bad turn.
MEMORY = 800
_MEMORY = np.array([MEMORY, MEMORY, np.inf])
# A model whose errors are enlarged by more than this is suspect.
_SUSPECT = 3.0
# However well a model fits, its figure for K0's cost counts as no surer than this share of it.
_LEAST_DOUBT = 0.3
# Where the measurement disagrees, half the difference counts as doubt too after this many steps.
_TELLING = 150
# The cost-to-go that K0's steps leave behind counts as that of this many of them at most.
_SLOWEST = 400
# What exploring or a bad gain stirs up can pass for K0's cost, and would license more of it. So
# the bound on that cost only doubles with each so many steps under K0.
_DOUBLING = 200
# A failure is forgotten over this many steps of a learnt gain.
_PARDON = 10_000
# An account that a change leaves with fewer steps than this is emptied.
_FEWEST = 6
# Early on the dither's price is a rough estimate, so it explains this share of a cost at most.
_MOST_PAID = 0.75


class Yardstick(NamedTuple):
    """Weights that turn an account's moments of y = [z; x'; 1] into sums over its steps."""

    plain: Array  # the stage cost
    settled: Array  # the same, plus the change in K0's cost-to-go, which takes transients out
    variance: Array  # of `settled`
    free: Array  # the part of the cost that is waived for the mean of y: a load's steady input
    price: Array  # by account, Ψ: what dither costs
    aim: Array  # z at rest, per unit of setpoint
    expected: Array  # K0's cost according to the model; NaN if there is none, or a load
    error: Array  # the relative error of that cost, and of the cost-to-go


class Reading(NamedTuple):
    """Means per step, by plant and account, with the dither's share taken out."""

    steps: Array
    plain: Array
    settled: Array
    variance: Array  # of `settled`; infinite where nothing is known

    @property
    def score(self) -> Array:
        """By how many standard errors the gain has cost more than K0 would have."""
        excess = self.settled[:, TRIAL] - self.settled[:, BASELINE]
        result: Array = excess / np.sqrt(self.variance[:, :EXPLORED].sum(axis=1) + TINY)
        return result


@dataclass
class Ledger:
    moments: Array  # by account; of rows taken relative to their setpoint
    dither: Array  # by account, Σ d dᵀ
    spent: Array  # Σ d dᵀ over the whole run
    blamed: Array  # the cost that exploring is taken to have added
    bound: Array  # on K0's cost; see `ceiling`
    changed: Array  # whether the plant has ever been found to have changed
    misfit: Array  # the factor φ on the model's errors, now or as remembered
    confirmed: Array  # as much of it as two plans in a row have seen, fading
    trips: Array  # of the guard, in this trial
    served: Array  # the gain's steps at this boldness; below zero, those that it has yet to rest
    failures: Array
    boldness: Array  # β: the gain in force is K0 + β (target − K0)
    target: Array  # the last gain that passed the gate; NaN until one has
    proven: Array  # whether the gain has measured better than K0
    watching: Array  # whether K0 is being played to measure its cost
    pooled: Array  # whether the last plan rested on the fleet's models
    loaded: Array  # whether the model has shown a constant
    yardstick: Yardstick

    @staticmethod
    def empty(plants: int, dimensions: Dimensions, Q: Array, R: Array, aim: Array) -> "Ledger":
        states, inputs, _ = dimensions
        size, regressors = dimensions.size, dimensions.regressors
        plain = Sums.empty(plants, dimensions).moments
        plain[:, :states, :states], plain[:, size:regressors, size:regressors] = Q, R
        price, nothing = np.tile(R, (plants, 3, 1, 1)), np.zeros_like(plain)
        unknown = np.full(plants, np.nan), np.ones(plants)
        return Ledger(
            moments=np.zeros((plants, 3, *plain.shape[1:])),
            dither=np.zeros_like(price),
            spent=np.zeros((plants, inputs, inputs)),
            blamed=np.zeros(plants),
            bound=np.full(plants, np.inf),
            changed=np.zeros(plants, dtype=bool),
            misfit=np.ones(plants),
            confirmed=np.ones(plants),
            trips=np.zeros(plants),
            served=np.zeros(plants),
            failures=np.zeros(plants),
            boldness=np.ones(plants),
            target=np.full((plants, inputs, size), np.nan),
            proven=np.zeros(plants, dtype=bool),
            watching=np.ones(plants, dtype=bool),
            loaded=np.zeros(plants, dtype=bool),
            pooled=np.zeros(plants, dtype=bool),
            yardstick=Yardstick(plain, plain, nothing, nothing, price, aim[:, :, :-1], *unknown),
        )

    def __setattr__(self, name: str, value: object) -> None:
        """Changes in place to what the reading rests on must end with an assignment."""
        if name in ("moments", "dither", "misfit", "yardstick"):
            self.__dict__.pop("reading", None)
        super().__setattr__(name, value)

    @property
    def suspect(self) -> Array:
        return self.misfit > _SUSPECT

    @property
    def ill_fitting(self) -> Array:
        """Suspect, and not by the chance of one look."""
        return self.confirmed > _SUSPECT

    @property
    def doubtful(self) -> Array:
        return self.suspect | (self.failures > 0)

    @property
    def ceiling(self) -> Array:
        """The most that K0's cost counts as for exploring. With no sign of trouble, a cost that
        rises is only a slow plant showing its true one."""
        return np.where(self.doubtful | self.changed, self.bound, np.inf)

    @property
    def resting(self) -> Array:
        """Whether K0 plays because the gain has just failed."""
        return self.served < 0

    @property
    def steps(self) -> Array:
        return self.moments[:, :, -1, -1]

    def enter(self, sums: Sums, dither: Array, account: Array) -> None:
        place = np.arange(len(account)), account
        self.moments[place] += sums.moments
        self.dither[place] += dither
        self.spent += dither
        rested = np.minimum(self.served + sums.samples, np.maximum(self.served, 0))
        self.served = np.where(account == TRIAL, self.served + sums.samples, rested)
        self.failures = np.maximum(self.failures - sums.samples * (account == TRIAL) / _PARDON, 0)
        doublings = np.minimum(sums.samples * (account == BASELINE) / _DOUBLING, 1)
        self.bound = np.where(self.bound < 1 / TINY, self.bound * 2**doublings, np.inf)
        self.fade(1 / np.maximum(self.steps / _MEMORY, 1))

    def fade(self, shares: Array) -> None:
        """Keep these shares of the accounts, by plant and account."""
        self.moments *= shares[..., None, None]
        self.dither *= shares[..., None, None]
        self.trips *= shares[..., TRIAL]

    def aim_at(self, target: Array) -> None:
        """A plant that is left with no gain has no trial either."""
        self.target, kept = target, ~np.isnan(target[:, 0, 0])
        self.proven &= kept
        self.fade(np.where(np.arange(3) == TRIAL, kept[:, None], 1.0))

    def limit(self, factor: float) -> None:
        """From now on K0's cost counts as this multiple of today's figure at most."""
        cost = self.reading.plain[:, BASELINE]
        self.bound = np.minimum(self.bound, np.where(cost > 0, factor * cost, np.inf))

    def forget(self, share: float) -> None:
        """The plant has changed, and only this share of what was measured still holds."""
        self.limit(1.0)
        self.fade(np.where(share * self.steps < _FEWEST, 0.0, share))
        self.proven &= self.steps[:, :EXPLORED].all(axis=1)
        self.changed[:] = True
        self.spent, self.blamed = share * self.spent, share * self.blamed

    @cached_property
    def reading(self) -> Reading:
        yardstick, steps = self.yardstick, np.maximum(self.steps, 1)
        plain, settled, variance = (
            inner(weight[:, None], self.moments) / steps for weight in yardstick[:3]
        )
        # A model's slowest modes are its least sure, so they may add only so much to K0's cost.
        most = np.abs(plain) * _SLOWEST / steps + TINY
        share = (most / np.maximum(settled - plain, most))[:, [BASELINE]]
        settled, variance = plain + share * (settled - plain), share**2 * variance
        error = yardstick.error[:, None]
        variance = np.abs(variance) / steps + (error * (plain - settled)) ** 2
        variance = np.where(self.steps > 0, variance + TINY, np.inf)
        means = self.moments[:, :, -1] / steps[..., None]
        waived = np.vecdot(means @ yardstick.free, means)
        plain, settled = plain - waived, settled - waived
        paid = np.minimum(inner(yardstick.price, self.dither) / steps, _MOST_PAID * plain)
        plain, settled = np.abs(plain - paid), settled - paid

        # A few steps say little of K0's cost, so the model's figure counts too, as far as it fits.
        doubt = (_LEAST_DOUBT * self.misfit + yardstick.error) * yardstick.expected
        doubt += np.abs(yardstick.expected - settled[:, BASELINE]) / (
            1 + _TELLING / steps[:, BASELINE]
        )
        trust = np.nan_to_num(1 / (doubt**2 + TINY)) * (self.steps[:, BASELINE] > 0)
        weight = 1 / variance[:, BASELINE] + trust + TINY
        settled[:, BASELINE] += np.nan_to_num(
            trust / weight * (yardstick.expected - settled[:, BASELINE])
        )
        variance[:, BASELINE] = 1 / weight
        return Reading(self.steps.copy(), plain, settled, variance)
