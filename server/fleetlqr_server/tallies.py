"""Counts of the server's own work since it started, for its metrics. They are not stored."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field

# The upper bounds by which rounds are counted, in seconds.
ROUND_BOUNDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, math.inf)


@dataclass
class Tallies:
    """In a standing fleet, a round is a pooling."""

    rounds: list[int] = field(default_factory=lambda: [0] * len(ROUND_BOUNDS))
    round_seconds: float = 0.0
    journal_writes: int = 0

    def add_round(self, seconds: float) -> None:
        self.rounds[bisect_left(ROUND_BOUNDS, seconds)] += 1
        self.round_seconds += seconds
