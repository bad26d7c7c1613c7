"""Telling a gain that runs away from a plant that was pushed: equation (14) of docs/equations.md.

The level is scaled so that ordinary noise keeps it below 1.
"""

import math

from fleetlqr_client.learning.control import MARGIN
from fleetlqr_client.live.stepping.law import Law

# A level that rises by this factor in one step was pushed: a loop runs away more slowly,
_LEAP = 6.0
# or else leaps again within this many steps.
_APART = 8
# Below this level the plant is calm, and a tripped guard lets go.
_CALM = 0.25


class Guard:
    def __init__(self) -> None:
        self.tripped = False
        self.trips = 0
        self._since_leap = _APART
        self._ceiling = 1.0
        self._level = 0.0

    def allow(self, level: float) -> None:
        """The plant is at this level through no fault of the gain."""
        self._ceiling, self.tripped = max(1.0, MARGIN * level), False

    def carry_over(self, level: float, *, from_K0: bool) -> None:
        """A new law takes over. A string of learnt gains must not raise the ceiling for ever."""
        self.allow(level if from_K0 else min(level, max(self._ceiling / MARGIN, 1)))
        self._level = level

    def allow_more(self, level: float) -> None:
        """The setpoint has moved by this much. Small moves add up, but excuse no more."""
        move = math.sqrt(abs(level))
        self._ceiling = (math.sqrt(self._ceiling) + math.sqrt(MARGIN) * move) ** 2
        self._level = (math.sqrt(abs(self._level)) + move) ** 2

    def leaps(self, level: float) -> bool:
        return not self.tripped and level >= max(1.0, _LEAP * self._level)

    def allow_leap(self, level: float) -> None:
        if self._since_leap >= _APART:
            self._ceiling = max(self._ceiling, MARGIN * level)
        self._since_leap = 0

    def watch(self, level: float, law: Law) -> None:
        """Under rcsi-plus, K0 itself needs no guard but the fading of its dither."""
        if self.tripped:
            self.tripped = not (law.lenient and level < _CALM)
        elif level >= self._ceiling and (law.learnt or not law.lenient):
            self.tripped = True
            self.trips += 1
        self._level, self._ceiling = level, max(1.0, law.recovery * self._ceiling)
        self._since_leap += 1
