"""A fleet at one moment. The status, the live page, the metrics and summary.json all draw on it."""

import math
from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, field

from fleetlqr.protocol.conditions import Mode
from fleetlqr.protocol.messages import Clusters, Telemetry, Update
from fleetlqr.scenario.server_view import Setup
from fleetlqr_server.rounds.admission import Register
from fleetlqr_server.rounds.rejections import Rejections
from fleetlqr_server.stored.history import Records

STANDING = "standing"  # the one phase of a fleet with no horizon
# A suspicion, or a measure of how unlike its cluster a member is, shows as a flag from here on.
FLAGGED_FROM = 0.5
# The upper bounds by which rounds are counted, in seconds.
ROUND_BOUNDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, math.inf)


@dataclass(frozen=True, slots=True, eq=False)
class Member:
    """Replaced whole. Only a standing fleet keeps the times."""

    seen: float = 0.0  # by the server's clock, which stands still while the server is down
    report: Update | None = None  # its gradient is taken at the snapshot's `asked`
    reported: float = 0.0
    suspicion: float | None = None
    telemetry: Telemetry | None = None
    date: float | None = None  # `seen` by the calendar, which is only ever shown

    @property
    def mode(self) -> Mode:
        """As it last said."""
        return self.telemetry.mode if self.telemetry else Mode.LEARN


@dataclass(frozen=True)
class Consensus:
    """The outcome of the last pooling. A cluster's place is its label, even once it is empty."""

    clusters: Clusters
    assignment: dict[str, int] = field(default_factory=dict)
    unlike: dict[str, float] = field(default_factory=dict)
    poolings: int = 0


@dataclass
class Tallies:
    """The server's work since it started. None of it is stored, so each counter starts at zero.

    In a standing fleet, a round is a pooling.
    """

    pooled: float = 0.0  # when a round last closed, or else when the server started
    saved: float = 0.0  # the same for the journal
    rejected_before: Counter[str] = field(default_factory=Counter)
    rounds: list[int] = field(default_factory=lambda: [0] * len(ROUND_BOUNDS))
    round_seconds: float = 0.0
    journal_writes: int = 0
    fallbacks: int = 0
    expiries: dict[str, float] = field(default_factory=dict)  # of certificates, by the calendar

    def add_round(self, seconds: float, now: float) -> None:
        self.rounds[bisect_left(ROUND_BOUNDS, seconds)] += 1
        self.round_seconds, self.pooled = self.round_seconds + seconds, now

    def add_save(self, now: float) -> None:
        self.journal_writes, self.saved = self.journal_writes + 1, now

    def add_telemetry(self, last: Telemetry | None, new: Telemetry) -> None:
        """A plant that restarts may count from zero again."""
        self.fallbacks += max(new.fallbacks - (last.fallbacks if last else 0), 0)


@dataclass(frozen=True)
class Snapshot:
    """It shares nothing that the server will change, so another thread may read or pickle it."""

    setup: Setup
    members: dict[str, Member]
    consensus: Consensus
    asked: Clusters  # whose models the members' reports answered
    register: Register
    rejections: Rejections
    time: float  # by the server's clock
    date: float | None = None  # of a standing fleet, by the calendar
    phase: str = STANDING
    round: int = 0
    records: Records | None = None  # of a run with a horizon
    connected: frozenset[str] = frozenset()
    silent: frozenset[str] = frozenset()  # connected, but overdue
    tallies: Tallies = field(default_factory=Tallies)

    def disobeys(self, name: str) -> bool:
        """Whether a connected member has not confirmed the mode that the operator has set."""
        mode = self.members[name].mode
        return name in self.connected and mode.within(self.register.modes.of(name)) is not mode
