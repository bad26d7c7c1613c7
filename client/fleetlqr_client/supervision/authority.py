"""How large a correction may be: equation (12) of equations.md."""

import math
from dataclasses import dataclass

from fleetlqr.maths.arrays import TINY
from fleetlqr_client.supervision.reference import ALIKE, Reference, Steps
from fleetlqr_client.tuning import Tuning


@dataclass
class Authority:
    """A correction c has the size max |cᵢ| √Rᵢᵢ."""

    tuning: Tuning
    size: float = 0.0  # the bound while the plant is calm; zero until the baseline is known
    reach: float = 0.0  # the bound in a transient, if that is more
    share: float = 1.0  # of the proposed feedback that is played

    def first_size(self, reference: Reference) -> float:
        """A plant is known to bear what its baseline does to it."""
        effort = max(reference.effort, self.tuning.least_effort * reference.cost)
        return self.tuning.first_authority * math.sqrt(effort)

    def start(self, reference: Reference) -> None:
        self.size = self.size or self.first_size(reference)

    def grant_reach(self, steps: Steps) -> None:
        """A share of what the baseline did in a transient that it met alone."""
        effort = steps.effort / steps.number
        self.reach = max(self.reach, self.tuning.first_authority * math.sqrt(effort))

    def earn(self, steps: Steps, *, transient: bool = False) -> None:
        """These steps have measured no worse. Near a state limit they earn less than they used."""
        earned = steps.peak * min(self.tuning.authority_growth, 1 / (steps.nearness + TINY))
        keep = min if steps.nearness > 1 and steps.peak else max
        if transient:
            self.reach = keep(self.reach, earned)
        else:
            self.size = keep(self.size, earned)

    def shrink(self, factor: float, least: float = 0.0) -> None:
        self.size = max(self.size / factor, min(self.size, least))
        self.reach /= min(factor, ALIKE)

    def halve_share(self) -> None:
        """A sliver of a good gain would never get ahead, so after a quarter comes the whole."""
        self.share = self.share / 2 if self.share > 1 / 4 else 1.0

    def double_share(self) -> None:
        self.share = min(2 * self.share, 1.0)
