"""When a correction plays, and when it is harm: equations (11) to (15) of equations.md.

A plant's time is cut into spells, each with the correction or without, and a spell into parts that
are judged in turn. A spell begins with a washout, which still shows the last spell's doings and is
not measured. Everything here is decided from costs that were measured.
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
class Trials:
    """One plant's state machine. Only its own methods change it. Costs are means per step."""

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

    @staticmethod
    def first(tuning: Tuning) -> "Trials":
        parts = Authority(tuning), Comparison(tuning, tuning.spell), Rests(tuning)
        return Trials(tuning, *parts, Transient(tuning), left=tuning.spell)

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

    def steps_left(self, offer: Offer) -> int:
        """In this part, at most. Some offers end it at once."""
        withdrawn = self.phase is Phase.TRIAL and not offer.any
        return 1 if withdrawn or (offer.feedback and not self.had_feedback) else self.left

    def observe(self, error_cost: float, *, announced: bool = False) -> bool:
        """Whether the cost has jumped by itself, so that a transient begins.

        Less will do for a jump that is `announced`, by a new episode or setpoint.
        """
        factor = ALIKE if announced else self.tuning.jump
        untried = self._at_bound or not self.comparison.tried
        if untried and self.phase is Phase.TRIAL and self.offer.feedback and not announced:
            factor *= self.tuning.jump  # a correction of a new size may be the cause
        if not error_cost > factor * (self.jump_floor + self.excess):
            return False
        self.transient.begin(error_cost, announced=announced)
        self.comparison.interrupt()
        self.level, self.excess, self.inherited = error_cost, 0.0, 0.0
        self.age += self.part.number
        self._begin(Phase.TRANSIENT, 1)
        return True

    def record(self, steps: Steps, excess: float, offer: Offer) -> None:
        """Enter steps that lie within one part, and the CUSUM after them."""
        self.part, self.left, self.excess = self.part.then(steps), self.left - steps.number, excess
        if offer.feedback != self.offer.feedback:
            self.comparison = self.comparison.restarted()
        self.offer = offer
        if offer.doubtful:
            self._follow_input(steps, self.tuning.load_memory)
        too_costly = excess > 0 and offer.any and excess > self.allowance
        if too_costly or self.left <= 0 or (self.phase is Phase.TRIAL and not offer.any):
            self._end_part(too_costly=too_costly)
        elif offer.feedback and not self.had_feedback:
            self._try_first_feedback()
        elif steps.peak >= self.binding:
            self.left = self.tuning.spell

    def _end_part(self, *, too_costly: bool) -> None:
        part, earlier = self.part, self.level
        self.level, self.age = part.level, self.age + part.number
        self.inherited *= math.exp(-part.number / self._long_spell)
        if not self.offer.doubtful:
            span = min(self.age, self.tuning.memory)
            self._follow_input(part, 2 * part.number if self.phase is Phase.TRANSIENT else span)
        self._pay_for_noise()
        if too_costly and self._paid_for:
            self._pause()
        elif too_costly and (self.phase is Phase.TRANSIENT or self.authority.size > self._harmless):
            self._fall_back()
        elif self.phase is Phase.TRANSIENT:
            self._follow_transient()
        elif self.phase is Phase.TRIAL and (too_costly or not self.offer.any):
            self.comparison.break_off()
            self._begin_spell(Phase.BASELINE, self.comparison.spell)
        elif not self.measuring and not self._climbing:
            self._begin(self.phase, max(self.comparison.spell, 2 * part.number))
        elif self.phase is Phase.TRIAL:
            self._judge_trial()
        elif self._stirred(earlier):
            self._begin(self.phase, self._long_spell)
        else:
            self._judge_baseline()

    def _follow_input(self, steps: Steps, span: int) -> None:
        """A load's steady input is no cost, so inputs count from their mean."""
        drift = steps.inputs - steps.number * self.mean_input
        self.mean_input = self.mean_input + drift / max(span, steps.number)

    # The baseline's spells.

    def _stirred(self, earlier: float) -> bool:
        """Whether the baseline may still be paying for a costly correction, which must not raise
        the reference. Ringing can last, so a high cost is believed only after a quiet."""
        if not self.stirred_until:
            return False
        if self.level <= self.reference.cost:
            self.stirred_until = 0
            return True  # to count only the parts that were low would bias the reference
        self.leftover = self.leftover or max(self.level, earlier)
        if self.level > ALIKE * self.leftover:
            return False  # what a correction has left dies away, so this is the baseline's own
        if self.level < self.leftover / ALIKE:
            self.leftover = self.level
            if self.level > self.usual:
                self.stirred_until = max(self.stirred_until, self.age)
        rings = self.had_feedback and self.reference.shaken(self.part) > self.tuning.margin**2
        # A young plant has had little time to be set ringing, and its cost may rise by itself.
        longer = rings * min(self.tuning.memory, self.stirred_until)
        return self.age - self.part.number < self.stirred_until + longer

    def _judge_baseline(self) -> None:
        tuning, offer, comparison = self.tuning, self.offer, self.comparison
        compared = comparison.played > 0 and offer.feedback
        flattered = compared and self.ahead
        flattered &= not offer.doubtful or self.level > comparison.latest
        self._update_reference(flattered=flattered)
        comparison.add_baseline(self.part, paired=offer.feedback)
        if compared:
            trusted, hurry = self.ahead and not offer.doubtful, offer.doubtful and not flattered
            comparison.space_out(self.reference, trusted=trusted, hurry=hurry)
        if self.age >= 2 * tuning.spell:
            self.authority.start(self.reference)
        self.excess, self.stirred_until, self.leftover = 0.0, 0, 0.0
        resting = self.age < self.rests.until and (self.phase is Phase.FALLBACK or self._behind)
        if resting or self._in_debt:
            self._begin(self.phase, min(max(self.part.number, self._long_spell), tuning.memory))
        elif offer.any and self.authority.size:
            self._begin_trial()
        else:
            self._begin(Phase.BASELINE, self._long_spell if self.authority.size else tuning.spell)

    def _update_reference(self, *, flattered: bool) -> None:
        """A reference of quite another size belongs to other conditions, such as a warm-up. So
        does the authority that was earned in rougher ones."""
        old, before, spell = self.reference, self.comparison.before, self.part
        costly = self.comparison.played > 0 and self.comparison.latest > old.cost
        # A test signal has no quiet after it, so a spell that it has left ringing is capped.
        if costly and self._sizeable and not self.offer.feedback and old.shaken(spell) > ALIKE:
            spell = spell.costing_at_most(ALIKE * self.usual)
        level = max(self.level, self.comparison.latest * flattered)
        most = self.tuning.jump * level
        # A spell that is long beside its own time constant needs less of a margin.
        if self.offer.doubtful and before and self.part.motion > ALIKE**2 * self.level:
            most = min(most, ALIKE**2 * max(level, before))
        if most < old.cost:
            self.authority.shrink(math.sqrt(old.cost / (most + TINY)))
            self.comparison.forget_cost()
        kept = old.within(min(spell.level, before) / ALIKE**2, most, self.tuning)
        self.reference = kept.with_spell(spell, self.tuning, flattered=flattered)

    # The correction's spells.

    def _try_first_feedback(self) -> None:
        """It does not wait for a spell to end, and is not blamed for what the test signal left."""
        self.had_feedback = True
        if self.authority.size and self.phase in (Phase.BASELINE, Phase.TRIAL):
            self.level, self.age, self.excess = self.part.level, self.age + self.part.number, 0.0
            self._begin_trial()

    def _begin_trial(self) -> None:
        if self.rests.until and self._behind:  # even after a whole rest
            self.rests.double()
            self.comparison.forget_cost()
            often = self.rests.length > self.tuning.patience * self._long_spell
            if often and self.offer.doubtful and self._sizeable:
                self.authority.halve_share()
        self.rests.end()
        self.comparison.break_off()
        self.inherited = 0.0 if self.offer.doubtful else self.level
        if self.offer.feedback:
            self._begin_spell(Phase.TRIAL, self.comparison.spell)
        else:
            self._begin(Phase.TRIAL, self._ramp)

    def _judge_trial(self) -> None:
        tuning, part = self.tuning, self.part
        comparison, authority = self.comparison, self.authority
        bound, no_worse = self._at_bound, self._adjust_authority()
        costly = self.offer.feedback and not no_worse and self.level > comparison.before
        comparison.add_trial(part, self.reference)
        self.stirred_until = self._quiet_until if costly and not self.ahead else 0
        if self.rests.serve(part.number * self.ahead, whole=authority.share == 1):
            authority.double_share()

        goes_on = comparison.played < self._trial_length and (no_worse or self._trusted)
        if no_worse and bound:
            # What the bound has cut off is not the correction that is to be compared.
            comparison.break_off()
            if self.offer.feedback and not comparison.proven:
                comparison.forget_cost()
            self._begin(Phase.TRIAL, self._ramp)
        elif comparison.proven or (goes_on and not self._in_debt):
            self._begin(Phase.TRIAL, min(max(comparison.played, tuning.spell), 8 * tuning.memory))
        elif self.offer.feedback:
            if self._behind:
                self.rests.begin(self.age)
            self._begin_spell(Phase.BASELINE, comparison.spell if self.ahead else self._long_spell)
        else:
            if comparison.tried > max(tuning.patience * tuning.spell, self._long_spell):
                self.stirred_until = self.age + self._long_spell
            self._begin_spell(Phase.BASELINE, comparison.spell)

    def _adjust_authority(self) -> bool:
        """Tell whether the part was no worse than the baseline."""
        part, usual, spell = self.part, self.usual, self.tuning.spell
        slack, shaken = 1 if self.offer.doubtful else ALIKE, self.reference.shaken(part)
        rings = self._at_bound and self.motion_price * part.motion > usual * part.number
        no_worse = self.level <= usual and not rings
        if self._noisy:
            no_worse = shaken <= ALIKE and self.level <= slack * usual
        # A long part's mean can hide a costly end, which the CUSUM still holds.
        ends_badly = part.number > 2 * spell and self.excess > spell * usual
        if no_worse and not ends_badly:
            self.authority.earn(part)
        elif not no_worse and shaken > slack * ALIKE:
            self.authority.shrink(self.tuning.authority_growth, self._harmless)
        return no_worse

    def _pay_for_noise(self) -> None:
        self.rests.repay(self.part.number)
        if self.phase is Phase.TRIAL and self._noisy and not self.ahead:
            price = self.part.number * max(self.reference.shaken(self.part) - 1, 0)
            self.rests.charge(price if self.offer.doubtful else price / ALIKE)

    def _pause(self) -> None:
        """The baseline takes over at once. The savings are spent, so a second alarm is harm."""
        self.stirred_until = self._quiet_until
        self.comparison.question()
        self._begin_spell(Phase.FALLBACK, self._long_spell)

    def _fall_back(self) -> None:
        if self.phase is Phase.TRANSIENT:
            self.transient.forget()
        self.stirred_until = self._quiet_until
        if self.offer.feedback and self._sizeable:
            self.authority.halve_share()
        self.authority.shrink(self.tuning.authority_growth**2, self._harmless)
        self.rests.begin(self.age)
        self._begin_spell(Phase.FALLBACK, min(self.rests.length // 2, self.tuning.memory))
        self.rests.double()
        self.inherited = 0.0
        self.comparison = Comparison(self.tuning, self.comparison.spell)
        self.fallbacks += 1

    def _follow_transient(self) -> None:
        transient, self.excess = self.transient, 0.0
        if transient.rests_no_worse(self.part, self.reference, self.usual):
            self.authority.earn(self.part, transient=True)
        over = self.level <= ALIKE * self.reference.cost
        if not over and transient.steps.number < self.tuning.memory:
            self._begin(Phase.TRANSIENT, self.tuning.spell)
            return
        if not transient.baseline:
            self.authority.grant_reach(transient.steps)
        if transient.ends_no_worse(self.usual):
            self.authority.earn(transient.steps, transient=True)
        if over:  # what holds the plant at its new setpoint must be allowed to go on
            self.authority.earn(self.part)
        else:  # it is the plant's new condition
            self.reference = self.reference._replace(steps=0)
            self.comparison = self.comparison.restarted()
        resting = Phase.FALLBACK if self.age < self.rests.until else Phase.BASELINE
        self._begin_spell(Phase.TRIAL if self.ahead else resting, self.comparison.spell)

    def _begin_spell(self, phase: Phase, steps: int) -> None:
        """With a washout of half these steps."""
        self._begin(phase, steps // 2, measuring=False)

    def _begin(self, phase: Phase, steps: int, *, measuring: bool = True) -> None:
        self.phase, self.left, self.measuring, self.part = phase, steps, measuring, Steps()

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
        return no_worse and self._trusted and self._sizeable

    @property
    def _trusted(self) -> bool:
        return self.offer.feedback and not self.offer.doubtful

    @property
    def _at_bound(self) -> bool:
        return self.part.peak >= self.authority.size

    @property
    def _climbing(self) -> bool:
        """Whether the bound has cut the last part, before any harm. That needs no washout, as it
        will be compared with nothing."""
        bound = self._at_bound and self.authority.size > 0
        return bound and not (self.offer.doubtful or self.rests.length)

    @property
    def _behind(self) -> bool:
        """A doubtful correction that is sizeable is behind as soon as it costs more."""
        comparison, cost = self.comparison, self.reference.cost
        excuse = 0 if self.offer.doubtful and self._sizeable else self.tuning.allowance * cost
        return comparison.tried * (comparison.cost - cost) > excuse and not self.ahead

    @property
    def _paid_for(self) -> bool:
        """Whether the correction has lately saved more than the last part has lost. Chance alone
        raises an alarm now and then, and that must not end a modest but real gain. Chance creeps
        over the threshold, so an alarm that leaps over it is never excused."""
        comparison, cost = self.comparison, self.reference.cost
        saved = comparison.tried * (cost - comparison.cost) * self.offer.feedback
        leapt = self.excess - self.allowance > self.tuning.allowance * self.usual / ALIKE
        blatant = leapt or self.level > ALIKE**2 * self.usual
        return self.phase is Phase.TRIAL and saved > self.excess and not blatant

    @property
    def _noisy(self) -> bool:
        """Whether the last part's motion is held against the correction, and not its cost alone."""
        return not self.offer.feedback or (self.offer.doubtful and self.level > self.reference.cost)

    @property
    def _in_debt(self) -> bool:
        return self.rests.in_debt and not (self._trusted or self.ahead)

    @property
    def _harmless(self) -> float:
        """A correction of this size is never blamed. Only feedback can resonate."""
        size = self.authority.first_size(self.reference)
        return size / self.tuning.authority_growth if self.offer.feedback else size

    @property
    def _sizeable(self) -> bool:
        return self.limit > self.tuning.authority_growth**2 * self._harmless

    @property
    def _quiet_until(self) -> int:
        """The age at which a costly correction that ends now has died away. A small one leaves
        nothing, unless it is above its first size and has set the plant ringing."""
        grown = self.part.peak > self.tuning.margin * self.authority.first_size(self.reference)
        if not (grown and (self._sizeable or self.reference.shaken(self.part) > ALIKE)):
            return 0
        return self.age + min(self.age // self.tuning.patience, self.tuning.memory // 2)

    @property
    def _long_spell(self) -> int:
        return max(self.comparison.spell, round(self.reference.long_spell))

    @property
    def _ramp(self) -> int:
        """The steps that a new size must last before the next. After harm they are more. A spell
        tells what feedback does to a fast plant; on a slow one, half a spell tells as little."""
        spell = self.tuning.spell
        telling = self.offer.feedback and self.reference.time_constant < spell / 2
        steps = min(self.rests.length // self.tuning.patience, 2 * self._long_spell)
        return max(steps, spell if telling else spell // 2)

    @property
    def _trial_length(self) -> float:
        comparison, patience = self.comparison, self.tuning.patience
        if self.offer.doubtful:
            length = comparison.spell if self.ahead else self._long_spell
            return length * max(comparison.evidence.deviations, 1)
        slow = self.reference.time_constant > self.tuning.spell
        soon = self.offer.feedback and (not slow or comparison.before > ALIKE * comparison.cost)
        length = comparison.spell if soon else patience * self._long_spell
        return max(length, comparison.wait * self.ahead)
