"""Whether a correction costs less than the baseline: equation (14) of equations.md.

This is a switchback experiment. Each spell with the correction lies between two of the baseline,
and is compared with their geometric mean, which cancels a cost that grows or dies away by itself.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from fleetlqr_client.supervision.reference import ALIKE, Reference, Steps, saving
from fleetlqr_client.tuning import Tuning

_FEWEST_PAIRS = 3
# The relative variance of a squared normal error. It keeps a few pairs from agreeing by luck.
_PRIOR_SCATTER = 2.0


class Evidence(NamedTuple):
    """Sums for a weighted t test. A pair of spells weighs as its measured steps."""

    pairs: int = 0
    steps: float = 0.0
    lead: float = 0.0  # Σ steps · g, where g is the share of the cost that the correction saved
    squares: float = 0.0  # Σ steps · g²

    def with_pair(self, saved: float, steps: int) -> "Evidence":
        """A correction that has fallen behind starts afresh, as a better one may follow it."""
        lead, squares = self.lead + steps * saved, self.squares + steps * saved**2
        return (
            Evidence(self.pairs + 1, self.steps + steps, lead, squares) if lead > 0 else Evidence()
        )

    @property
    def deviations(self) -> float:
        """By how many the correction is ahead."""
        if self.pairs < _FEWEST_PAIRS:
            return 0.0
        freedom = self.pairs - 1
        scatter = (self.squares - self.lead**2 / self.steps + _PRIOR_SCATTER) / freedom
        t_squared = self.lead**2 / (self.steps * scatter)
        # Student's t as a normal deviate (Wallace, 1959)
        return math.sqrt(freedom * math.log1p(t_squared / freedom))


@dataclass
class Comparison:
    """What has been measured of one correction. Costs are means per step."""

    tuning: Tuning
    spell: int  # the measured steps of a spell
    before: float = 0.0  # the baseline's cost in its last spell
    latest: float = 0.0  # the correction's since then,
    played: int = 0  # over this many steps
    cost: float = 0.0  # the correction's,
    tried: int = 0  # over this many of its latest steps
    wait: int = 0  # steps for which a correction that is ahead puts off the baseline's spell
    evidence: Evidence = Evidence()
    proven: bool = False  # so that the baseline's spells stop
    improved: bool = False  # proven, and borne out since

    def add_trial(self, part: Steps, reference: Reference) -> None:
        steps, tuning = part.number, self.tuning
        self.played, self.tried = self.played + steps, min(self.tried + steps, 2 * tuning.memory)
        self.latest += (part.level - self.latest) * steps / self.played
        self.cost += (part.level - self.cost) * min(1, steps / self.tried)
        if self.proven and not self.improved:
            self.proven = self.latest * math.sqrt(tuning.margin) < reference.cost
            self.improved = self.proven and self.played >= ALIKE * self.spell
        elif self.improved and self.tried >= tuning.memory and self._lapsed(reference):
            self.proven, self.improved, self.evidence = False, False, Evidence()

    def _lapsed(self, reference: Reference) -> bool:
        """Whether half of the proven saving is gone. Some always seems to be left, since a proof
        comes soonest where chance has made the reference too high."""
        lead = self.evidence.steps * saving(reference.cost, self.cost)
        return ALIKE * lead < self.evidence.lead

    def add_baseline(self, part: Steps, *, paired: bool) -> None:
        if paired and self.played and self.before:
            saved = saving(math.sqrt(self.before * part.level), self.latest)
            self.evidence = self.evidence.with_pair(saved, min(self.played, part.number))
            evidence, jump = self.evidence, self.tuning.jump
            # Costs of quite another size need no statistics.
            plain = evidence.pairs > 1 and evidence.lead > evidence.steps * saving(jump, 1)
            self.proven = plain or evidence.deviations > self.tuning.proof
        self.before, self.played = part.level, 0

    def space_out(self, reference: Reference, *, trusted: bool, hurry: bool) -> None:
        """Spells grow longer while they decide nothing, and rarer where they tell nothing. The
        correction is `trusted` if it is ahead and not doubtful, and they grow fast in a `hurry`."""
        tuning = self.tuning
        grown = round(tuning.margin * self.spell) * hurry
        self.spell = min(max(grown, self.spell + 1), tuning.memory)
        # A slow plant hardly leaves a good state in a short spell.
        futile = reference.time_constant > tuning.spell
        futile |= self.spell > tuning.patience * tuning.spell and self.evidence.deviations < 1
        if trusted and futile and self.before < ALIKE * self.cost:
            self.wait = tuning.thinning * max(self.wait, self.spell)

    def restarted(self) -> "Comparison":
        """For another correction, or for other conditions."""
        spells = self.before, self.latest, self.played
        return Comparison(self.tuning, self.spell, *spells)

    def break_off(self) -> None:
        """The steps since the baseline's last spell make no pair."""
        self.played = 0

    def interrupt(self) -> None:
        """Nor does that spell."""
        self.played, self.before = 0, 0.0

    def question(self) -> None:
        """After an alarm, a proof must be borne out again."""
        self.forget_cost()
        self.played, self.improved = 0, False

    def forget_cost(self) -> None:
        self.tried = self.wait = 0
