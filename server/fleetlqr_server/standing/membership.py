"""All that a standing server must keep to resume."""

import secrets
from dataclasses import dataclass, field, replace

from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol.messages import Clusters
from fleetlqr.scenario.server_view import Setup
from fleetlqr_server.rounds.admission import Register
from fleetlqr_server.rounds.rejections import Rejections
from fleetlqr_server.snapshot import Consensus, Member, Snapshot


@dataclass
class Membership:
    consensus: Consensus
    run: str = field(default_factory=lambda: secrets.token_hex(8))
    members: dict[str, Member] = field(default_factory=dict)
    register: Register = field(default_factory=Register)
    rejections: Rejections = field(default_factory=lambda: Rejections({}, {}))
    time: float = 0.0  # at which this copy was taken, by the server's clock
    date: float = 0.0  # and by the calendar

    @staticmethod
    def empty(dimensions: Dimensions) -> "Membership":
        return Membership(Consensus(Clusters.none(dimensions)))

    def copy(self, now: float, date: float) -> "Membership":
        """One that another thread may read while this one changes."""
        return replace(
            self,
            members=dict(self.members),
            register=self.register.copy(),
            rejections=self.rejections.copy(),
            time=now,
            date=date,
        )

    def snapshot(self, setup: Setup) -> Snapshot:
        """Of a copy. A report's gradient is taken at zero, and so is the member's own fit."""
        known = self.members, self.consensus, Clusters.none(setup.dimensions)
        return Snapshot(setup, *known, self.register, self.rejections, self.time, self.date)

    def drop(self, name: str) -> None:
        for by_name in (self.members, self.register.owners, self.rejections.by_client):
            by_name.pop(name, None)
        self.register.too_old.discard(name)
