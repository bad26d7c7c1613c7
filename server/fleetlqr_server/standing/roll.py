"""All that a standing server must keep to resume."""

import secrets
from dataclasses import dataclass, field, replace

from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol.messages import Clusters, Telemetry, Update
from fleetlqr_server.rounds.admission import Register
from fleetlqr_server.rounds.rejections import Rejections


@dataclass(frozen=True, slots=True, eq=False)
class Member:
    """Replaced whole. Times are those of the server's clock."""

    seen: float
    report: Update | None = None  # its gradient is taken at zero, and so is the member's fit
    reported: float = 0.0
    suspicion: float | None = None
    telemetry: Telemetry | None = None


@dataclass(frozen=True)
class Consensus:
    """The outcome of the last pooling. A cluster's place is its label, even once it is empty."""

    clusters: Clusters
    assignment: dict[str, int] = field(default_factory=dict)
    unlike: dict[str, float] = field(default_factory=dict)
    poolings: int = 0


@dataclass
class Roll:
    consensus: Consensus
    run: str = field(default_factory=lambda: secrets.token_hex(8))
    members: dict[str, Member] = field(default_factory=dict)
    register: Register = field(default_factory=Register)
    rejections: Rejections = field(default_factory=lambda: Rejections({}, {}))
    time: float = 0.0  # at which this copy was taken

    @staticmethod
    def empty(dimensions: Dimensions) -> "Roll":
        return Roll(Consensus(Clusters.none(dimensions)))

    def copy(self, now: float) -> "Roll":
        """One that another thread may read while this one changes."""
        return replace(
            self,
            members=dict(self.members),
            register=replace(self.register, owners=dict(self.register.owners)),
            rejections=self.rejections.copy(),
            time=now,
        )

    def drop(self, name: str) -> None:
        for by_name in (self.members, self.register.owners, self.rejections.by_client):
            by_name.pop(name, None)
