"""When a correction plays, and when it is harm: equations (11) to (15) of equations.md.

A plant's time is cut into spells, each with the correction or without, and a spell into parts that
are judged in turn. A spell begins with a washout, which still shows the last spell's doings and is
not measured. Everything here is decided from costs that were measured.
"""

import math

from fleetlqr.maths.arrays import TINY
from fleetlqr_client.supervision.assessment import Assessment, Offer, Phase
from fleetlqr_client.supervision.authority import Authority
from fleetlqr_client.supervision.comparison import Comparison
from fleetlqr_client.supervision.reference import ALIKE, Steps
from fleetlqr_client.supervision.rests import Rests
from fleetlqr_client.supervision.transient import Transient
from fleetlqr_client.tuning import Tuning


class Trials(Assessment):
    """One plant's state machine. Only its own methods change it."""

    @staticmethod
    def first(tuning: Tuning) -> "Trials":
        parts = Authority(tuning), Comparison(tuning, tuning.spell), Rests(tuning)
        return Trials(tuning, *parts, Transient(tuning), left=tuning.spell)

    def steps_left(self, offer: Offer) -> int:
        """In this part, at most. Some offers end it at once."""
        withdrawn = self.phase is Phase.TRIAL and not offer.any
        return 1 if withdrawn or (offer.feedback and not self.had_feedback) else self.left

    def observe(self, error_cost: float, *, announced: bool = False) -> bool:
        """Whether the cost has jumped by itself, so that a transient begins.

        Less will do for a jump that is `announced`, by a new episode or setpoint.
        """
        factor = ALIKE if announced else self.tuning.jump
        untried = self.at_bound or not self.comparison.tried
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
        if too_costly and self.paid_for:
            self._pause()
        elif too_costly and (self.phase is Phase.TRANSIENT or self.authority.size > self.harmless):
            self._fall_back()
        elif self.phase is Phase.TRANSIENT:
            self._follow_transient()
        elif self.phase is Phase.TRIAL and (too_costly or not self.offer.any):
            self.comparison.break_off()
            self._begin_spell(Phase.BASELINE, self.comparison.spell)
        elif not self.measuring and not self.climbing:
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
        if self.age >= tuning.opening:
            self.authority.start(self.reference)
        self.excess, self.stirred_until, self.leftover = 0.0, 0, 0.0
        resting = self.age < self.rests.until and (self.phase is Phase.FALLBACK or self.behind)
        if resting or self.in_debt:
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
        # A brief test signal brings no quiet, so a spell that it has left ringing is capped.
        if costly and self.sizeable and not self.offer.feedback and old.shaken(spell) > ALIKE:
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
        if self.rests.until and self.behind:  # even after a whole rest
            self.rests.double()
            self.comparison.forget_cost()
            often = self.rests.length > self.tuning.patience * self._long_spell
            if often and self.offer.doubtful and self.sizeable:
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
        bound, no_worse = self.at_bound, self._adjust_authority()
        costly = self.offer.feedback and not no_worse and self.level > comparison.before
        comparison.add_trial(part, self.reference)
        self.stirred_until = self._quiet_until if costly and not self.ahead else 0
        if self.rests.serve(part.number * self.ahead, whole=authority.share == 1):
            authority.double_share()

        goes_on = comparison.played < self._trial_length and (no_worse or self.trusted)
        if no_worse and bound:
            # What the bound has cut off is not the correction that is to be compared.
            comparison.break_off()
            if self.offer.feedback and not comparison.proven:
                comparison.forget_cost()
            self._begin(Phase.TRIAL, self._ramp)
        elif comparison.proven or (goes_on and not self.in_debt):
            self._begin(Phase.TRIAL, min(max(comparison.played, tuning.spell), 8 * tuning.memory))
        elif self.offer.feedback:
            if self.behind:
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
        rings = self.at_bound and self.motion_price * part.motion > usual * part.number
        no_worse = self.level <= usual and not rings
        if self.noisy:
            no_worse = shaken <= ALIKE and self.level <= slack * usual
        # A long part's mean can hide a costly end, which the CUSUM still holds.
        ends_badly = part.number > 2 * spell and self.excess > spell * usual
        if no_worse and not ends_badly:
            self.authority.earn(part)
        elif not no_worse and shaken > slack * ALIKE:
            self.authority.shrink(self.tuning.authority_growth, self.harmless)
        return no_worse

    def _pay_for_noise(self) -> None:
        self.rests.repay(self.part.number)
        if self.phase is Phase.TRIAL and self.noisy and not self.ahead:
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
        if self.offer.feedback and self.sizeable:
            self.authority.halve_share()
        self.authority.shrink(self.tuning.authority_growth**2, self.harmless)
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

    # How long things last.

    @property
    def _quiet_until(self) -> int:
        """The age at which a costly correction that ends now has died away. A small one leaves
        nothing, unless it is above its first size and has set the plant ringing."""
        grown = self.part.peak > self.tuning.margin * self.authority.first_size(self.reference)
        if not (grown and (self.sizeable or self.reference.shaken(self.part) > ALIKE)):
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
