"""What one plant's measurements say now: equations (11) and (13) of equations.md.

This is the supervisor's state, and the verdicts and thresholds that follow from it. Nothing here
changes that state; `Trials` does. Costs are means per step.
"""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from fleetlqr.maths.arrays import TINY, Array
from fleetlqr_client.supervision.authority import Authority
from fleetlqr_client.supervision.comparison import Comparison
from fleetlqr_client.supervision.reference import ALIKE, Reference, Steps
from fleetlqr_client.supervision.rests import Rests
from fleetlqr_client.supervision.transient import Transient
from fleetlqr_client.tuning import Tuning


class Phase(StrEnum):
    BASELINE = "baseline"  # no correction, to measure the baseline
    TRIAL = "trial"  # the correction plays
    FALLBACK = "fallback"  # no correction, after harm
    TRANSIENT = "transient"  # after a jump, until the cost is back to its usual size


class Offer(NamedTuple):
    """What kind of correction the learner has. A doubtful one gets no benefit of the doubt."""

    feedback: bool = False
    test_signal: bool = False
    doubtful: bool = False

    @property
    def any(self) -> bool:
        return self.feedback or self.test_signal


@dataclass
class Assessment:
    tuning: Tuning
    authority: Authority
    comparison: Comparison
    rests: Rests
    transient: Transient
    left: int  # steps until this part ends
    phase: Phase = Phase.BASELINE
    measuring: bool = True  # whether the washout is over
    part: Steps = Steps()
    level: float = 0.0  # the cost of the last part
    offer: Offer = Offer()
    had_feedback: bool = False  # whether any was ever on offer
    age: int = 0  # steps before this part
    mean_input: Array | float = 0.0
    reference: Reference = Reference()
    stirred_until: int = 0  # the age until which a costly correction may still show
    leftover: float = 0.0  # the cost that it left behind, as far as that has died away
    inherited: float = 0.0  # what is left of the cost at which the correction took over
    excess: float = 0.0  # the CUSUM of the cost above `usual`
    fallbacks: int = 0

    # What holds for the next step.

    @property
    def correcting(self) -> bool:
        if self.phase is Phase.TRANSIENT:
            return self.transient.correcting and self.age >= self.rests.until
        return self.phase is Phase.TRIAL

    @property
    def limit(self) -> float:
        """The bound on the correction's size now."""
        size, reach = self.authority.size, self.authority.reach
        return max(size, reach) if self.phase is Phase.TRANSIENT else size

    @property
    def usual(self) -> float:
        """The most that the baseline may cost now, for all that has been measured."""
        return max(self._highest_reference, self.inherited)

    @property
    def tolerated(self) -> float:
        """The CUSUM's reference value. A correction that leads the comparison gets some slack."""
        leads = self.comparison.proven or self.comparison.evidence.deviations > 1
        return self.usual * (self.tuning.margin**2 if leads else 1)

    @property
    def ahead(self) -> bool:
        """Whether the correction may play on without being compared at once."""
        comparison, reference = self.comparison, self.reference
        if comparison.proven or not (self.offer.feedback and comparison.tried):
            return comparison.proven
        if self.offer.doubtful:
            return ALIKE * (1 + reference.doubt) * comparison.cost < reference.cost
        return comparison.cost < (reference.cost + self._highest_reference) / 2

    @property
    def allowance(self) -> float:
        """The `excess` that raises an alarm. A slow plant's cost strays for longer by itself. A
        correction that has served well gets more room, and one that keeps doing harm gets less."""
        if not self.correcting:
            return math.inf
        if self.phase is Phase.TRANSIENT:
            return self.transient.allowance(self.usual)
        reference, tuning = self.reference, self.tuning
        straying = max(reference.time_constant, ALIKE * reference.scatter * self._established)
        steps = tuning.allowance * (1 + straying / tuning.spell)
        if self.rests.length > tuning.patience * tuning.spell and not self.ahead:
            steps /= ALIKE
        return steps * max(reference.cost, self.usual / ALIKE)

    @property
    def motion_price(self) -> float:
        """The CUSUM counts a step as at least its motion at this price, since ringing shows there
        first. It is half of what a unit of motion costs under the baseline."""
        if self.ahead or self._established:
            return 0.0
        reference = self.reference
        return min(reference.cost / (reference.motion + TINY), reference.time_constant) / ALIKE

    @property
    def jump_floor(self) -> float:
        """A step is a jump if its error costs `Tuning.jump` times this plus the `excess`."""
        return max(self.level, self.reference.cost) if self.authority.size else math.inf

    @property
    def binding(self) -> float:
        """A correction of this size has a long part judged early, so that the bound can grow."""
        return self.limit if self.correcting and self.left > self.tuning.spell else math.inf

    # Verdicts on the correction so far.

    @property
    def _highest_reference(self) -> float:
        tolerance = ALIKE if self.offer.doubtful else self.tuning.tolerance
        return self.reference.cost * min(1 + tolerance * self.reference.doubt, ALIKE**2)

    @property
    def _established(self) -> bool:
        """Whether a correction of some size has long been no worse, though it is not proven."""
        comparison, tuning = self.comparison, self.tuning
        if comparison.proven or comparison.tried < tuning.memory // 2:
            return False
        no_worse = comparison.cost < math.sqrt(tuning.margin) * self.reference.cost
        return no_worse and self.trusted and self.sizeable

    @property
    def trusted(self) -> bool:
        return self.offer.feedback and not self.offer.doubtful

    @property
    def at_bound(self) -> bool:
        return self.part.peak >= self.authority.size

    @property
    def climbing(self) -> bool:
        """Whether the bound has cut the last part, before any harm. That needs no washout, as it
        will be compared with nothing."""
        bound = self.at_bound and self.authority.size > 0
        return bound and not (self.offer.doubtful or self.rests.length)

    @property
    def behind(self) -> bool:
        """A doubtful correction that is sizeable is behind as soon as it costs more."""
        comparison, cost = self.comparison, self.reference.cost
        excuse = 0 if self.offer.doubtful and self.sizeable else self.tuning.allowance * cost
        return comparison.tried * (comparison.cost - cost) > excuse and not self.ahead

    @property
    def paid_for(self) -> bool:
        """Whether the correction has lately saved more than the last part has lost. Chance alone
        raises an alarm now and then, and that must not end a modest but real gain. Chance creeps
        over the threshold, so an alarm that leaps over it is never excused."""
        comparison, cost = self.comparison, self.reference.cost
        saved = comparison.tried * (cost - comparison.cost) * self.offer.feedback
        leapt = self.excess - self.allowance > self.tuning.allowance * self.usual / ALIKE
        blatant = leapt or self.level > ALIKE**2 * self.usual
        return self.phase is Phase.TRIAL and saved > self.excess and not blatant

    @property
    def noisy(self) -> bool:
        """Whether the last part's motion is held against the correction, and not its cost alone."""
        return not self.offer.feedback or (self.offer.doubtful and self.level > self.reference.cost)

    @property
    def in_debt(self) -> bool:
        return self.rests.in_debt and not (self.trusted or self.ahead)

    @property
    def harmless(self) -> float:
        """A correction of this size is never blamed. Only feedback can resonate."""
        size = self.authority.first_size(self.reference)
        return size / self.tuning.authority_growth if self.offer.feedback else size

    @property
    def sizeable(self) -> bool:
        return self.limit > self.tuning.authority_growth**2 * self.harmless
