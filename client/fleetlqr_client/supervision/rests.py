"""How long the baseline is left alone: equation (15) of equations.md."""

from dataclasses import dataclass

from fleetlqr_client.supervision.reference import ALIKE
from fleetlqr_client.tuning import Tuning


@dataclass
class Rests:
    """Exponential backoff after a correction has cost more, and a leaky bucket for its noise."""

    tuning: Tuning
    length: int = 0  # of the next rest, if that is more than two spells
    until: int = 0  # the plant's age at which this rest ends; zero outside one
    served: int = 0  # steps with the correction ahead, since the last rest or reward
    debt: float = 0.0  # the price of the noise so far, in steps of the baseline

    def begin(self, age: int) -> None:
        self.length = max(self.length, 2 * self.tuning.spell)
        self.until = age + self.length

    def end(self) -> None:
        self.until = 0

    def double(self) -> None:
        self.length, self.served = 2 * self.length, 0

    def serve(self, steps: int, *, whole: bool) -> bool:
        """Good service earns back the `whole` feedback, and then shorter rests. Tell whether these
        steps have earned either."""
        self.served += steps
        if self.served < self.length * (self.tuning.patience if whole else 1):
            return False
        self.length, self.served = self.length // (2 if whole else 1), 0
        return True

    def repay(self, steps: int) -> None:
        self.debt = max(self.debt - self.tuning.budget * steps, 0.0)

    def charge(self, price: float) -> None:
        """The debt is bounded, since a gust may be charged to a blameless correction."""
        self.debt = min(self.debt + price, ALIKE * (self.tuning.allowance + self.tuning.spell))

    @property
    def in_debt(self) -> bool:
        return self.debt > ALIKE * self.tuning.allowance
