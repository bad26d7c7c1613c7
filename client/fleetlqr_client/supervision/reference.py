"""What the baseline costs, and how well that is known: equation (11) of equations.md."""

import math
from typing import NamedTuple

from fleetlqr.maths.arrays import TINY, Array
from fleetlqr_client.tuning import Tuning

# A cost within this factor of another is of the same size.
ALIKE = 2.0


def saving(baseline: float, corrected: float) -> float:
    """g, which is near ln(baseline / corrected), but bounded, so that one kick decides nothing."""
    return 2 * (baseline - corrected) / (baseline + corrected + TINY)


class Steps(NamedTuple):
    """What was measured over some steps."""

    number: int = 0
    cost: float = 0.0  # Σ eᵀ Q e + `effort`
    effort: float = 0.0  # Σ (u − mean input)ᵀ R (u − mean input)
    motion: float = 0.0  # Σ Δeᵀ Q Δe
    inputs: Array | float = 0.0  # Σ u
    peak: float = 0.0  # the size of the largest correction: max |cᵢ| √Rᵢᵢ
    nearness: float = 0.0  # the greatest to a state limit; at 1, corrections end

    @property
    def level(self) -> float:
        """The cost per step."""
        return self.cost / self.number

    def costing_at_most(self, level: float) -> "Steps":
        share = min(level / (self.level + TINY), 1.0)
        return self._replace(cost=share * self.cost, effort=share * self.effort)

    def then(self, later: "Steps") -> "Steps":
        return Steps(
            self.number + later.number,
            self.cost + later.cost,
            self.effort + later.effort,
            self.motion + later.motion,
            later.inputs + self.inputs,
            max(self.peak, later.peak),
            max(self.nearness, later.nearness),
        )


class Reference(NamedTuple):
    """Means per step, over the baseline's measured spells alone."""

    cost: float = 0.0  # zero until it is known
    motion: float = 0.0  # of Δeᵀ Q Δe, for the error's steps Δe
    effort: float = 0.0  # the part of `cost` that is the input's
    steps: float = 0.0  # behind `cost`
    time_constant: float = 1.0  # about the steps over which the error forgets its past
    scatter: float = 0.0  # of the spells: n steps have the relative variance `scatter` / n

    @property
    def doubt(self) -> float:
        """About the relative variance of `cost`."""
        return self.time_constant / max(self.steps, 1)

    @property
    def long_spell(self) -> float:
        """The steps that it takes to tell the baseline's own cost."""
        return ALIKE * self.time_constant

    def shaken(self, steps: Steps) -> float:
        """Their motion over the baseline's. Ringing shows there long before in the cost."""
        return steps.motion / (steps.number * self.motion + TINY)

    def within(self, least: float, most: float, tuning: Tuning) -> "Reference":
        """A cost outside these bounds is from other conditions, and little of it is kept."""
        if least <= self.cost <= most or not self.cost:
            return self
        cost, steps = min(max(self.cost, least), most), min(self.steps, tuning.spell)
        return self._replace(cost=cost, effort=self.effort * cost / self.cost, steps=steps)

    def with_spell(self, spell: Steps, tuning: Tuning, *, flattered: bool) -> "Reference":
        """A spell is `flattered` if a good correction has handed it a good state. It then counts
        as far as it has lasted long enough to lose that."""
        steps, cost, motion = spell.number, spell.cost / spell.number, spell.motion / spell.number
        weight = steps * math.expm1(-steps / self.time_constant / 2) ** 2 if flattered else steps
        total = min((self.steps if self.cost else 0) + weight, tuning.memory)
        share = min(1.0, weight / total)
        # Batch means. They see what the motion hides: a slow mode, a swing, or bursts.
        found = steps * saving(self.cost, cost) ** 2 if self.cost else 0.0
        scatter = self.scatter + (found - self.scatter) * min(
            1, steps / min(self.steps + steps, tuning.memory)
        )
        cost = self.cost + share * (cost - self.cost)
        effort = self.effort + share * (spell.effort / steps - self.effort)
        motion = (self.motion + motion) / 2 if self.motion else motion
        # For e' = ρ e + w, E[e²] / E[Δe²] = 1 / (2 (1 − ρ)), which is the time constant of e².
        longest = tuning.memory / 4
        time_constant = min(max(cost / (motion + TINY), 1), longest)
        return Reference(cost, motion, effort, total, time_constant, min(scatter, longest))
