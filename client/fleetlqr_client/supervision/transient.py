"""Judging a correction in a large move: the second half of equation (13) of equations.md.

Such a move costs far more than calm running whatever controls it, so it is compared with an
earlier one that the baseline met alone. Costs count in units of a move's first step.
"""

from dataclasses import dataclass

from fleetlqr.maths.arrays import TINY
from fleetlqr_client.supervision.reference import ALIKE, Reference, Steps
from fleetlqr_client.tuning import Tuning


@dataclass
class Transient:
    tuning: Tuning
    baseline: float = 0.0  # the cost of the baseline's move; zero until it has met one
    jump: float = 0.0  # the cost of this move's first step
    announced: bool = False  # by a new setpoint or episode
    steps: Steps = Steps()
    steady: float = 0.0  # the least cost at which the plant has rested beside its setpoint

    def begin(self, jump: float, *, announced: bool) -> None:
        self.jump, self.announced, self.steps, self.steady = jump, announced, Steps(), 0.0

    @property
    def correcting(self) -> bool:
        """A jump may be a false reading, so its first step is the baseline's."""
        return self.baseline > 0 and self.steps.number > 0

    def cost(self, usual: float) -> float:
        return max(self.steps.cost - self.steps.number * usual, TINY) / self.jump

    def allowance(self, usual: float) -> float:
        """The further cost that is harm."""
        return (ALIKE * max(self.baseline, self.tuning.spell) - self.cost(usual)) * self.jump

    def rests_no_worse(self, part: Steps, reference: Reference, usual: float) -> bool:
        """Enter a part. A plant at rest beside a new setpoint compares one part with the last."""
        self.steps = self.steps.then(part)
        if not self.announced or part.motion > ALIKE * part.number * reference.motion:
            return False
        if not self.baseline:
            self.baseline = self.cost(usual) * self.tuning.memory / self.steps.number
        self.steady = min(self.steady or part.level, part.level)
        return part.level <= self.tuning.margin * self.steady

    def ends_no_worse(self, usual: float) -> bool:
        self.baseline = self.baseline or self.cost(usual)
        return self.cost(usual) <= self.tuning.margin * self.baseline

    def forget(self) -> None:
        """After harm the baseline's figure may be the stale one, so it meets the next move."""
        self.baseline = 0.0
