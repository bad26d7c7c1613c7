"""A running fleet at one moment, for another process to look at."""

from copy import deepcopy
from dataclasses import dataclass, replace

from fleetlqr.scenario.server_view import Setup
from fleetlqr_server.federation import Federation
from fleetlqr_server.rounds.coordinator import Phase
from fleetlqr_server.rounds.events import RoundClosed
from fleetlqr_server.rounds.rejections import Rejections
from fleetlqr_server.standing.fleet import StandingFleet
from fleetlqr_server.standing.roll import Member, Roll
from fleetlqr_server.stored.history import Records
from fleetlqr_server.tallies import Tallies


@dataclass(frozen=True)
class Progress:
    """Of a run with a horizon."""

    phase: Phase
    records: Records
    rejections: Rejections
    last_round: RoundClosed | None


@dataclass(frozen=True)
class Glimpse:
    """It shares nothing that the server will change, so a thread may pickle it."""

    setup: Setup
    tallies: Tallies
    connected: frozenset[str]
    silent: frozenset[str]  # connected, but overdue
    state: Progress | Roll
    unchanged: tuple[str, ...] = ()  # members who are left out of the roll, being as they were


class Glimpses:
    """Of a large standing fleet few members have spoken since the last one, so only they go."""

    def __init__(self) -> None:
        self._sent: dict[str, Member] = {}

    def take(self, fleet: Federation | StandingFleet) -> Glimpse:
        setup, tallies = fleet.setup, deepcopy(fleet.tallies)
        if isinstance(fleet, Federation):
            state, attendance = fleet.state, fleet.coordinator.attendance
            copies = state.records.copy(), state.rejections.copy()
            progress = Progress(fleet.coordinator.phase, *copies, fleet.last_round)
            connected = frozenset(attendance.connected)
            return Glimpse(setup, tallies, connected, connected & attendance.silent, progress)
        roll = fleet.roll.copy(fleet.clock())
        sent, self._sent = self._sent, roll.members
        changed = {name: new for name, new in roll.members.items() if sent.get(name) is not new}
        return Glimpse(
            setup,
            tallies,
            frozenset(fleet.connected),
            frozenset(fleet.overdue()),
            replace(roll, members=changed),
            tuple(roll.members.keys() - changed.keys()),
        )
