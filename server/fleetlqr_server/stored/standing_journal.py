"""The journal of a standing fleet. Its size follows the members, not the reports."""

from pathlib import Path
from typing import Any

from fleetlqr.protocol import codec
from fleetlqr.protocol.messages import same_period
from fleetlqr.scenario.server_view import Setup
from fleetlqr_server.rounds.admission import Register
from fleetlqr_server.rounds.rejections import Rejections
from fleetlqr_server.snapshot import Consensus, Member
from fleetlqr_server.standing.membership import Membership
from fleetlqr_server.stored.entries import STANDING_FORMAT, Entries, too_old_in


class StandingJournal:
    """Its entries are `head` and `member/NAME`."""

    def __init__(self, path: Path, setup: Setup) -> None:
        self._entries, self._setup = Entries(path, STANDING_FORMAT), setup
        self._stored: dict[str, Member] = {}

    def load(self) -> Membership:
        """The stored fleet, or a new one. Only the plants' sizes and period may not change."""
        dimensions = self._setup.dimensions
        if not self._entries.path.exists():
            return Membership.empty(dimensions)
        entries = self._entries.read()
        try:
            head = entries["head"]
            members = {name: entries[f"member/{name}"] for name in head["members"]}
        except KeyError as error:
            raise self._entries.damaged(f"its entry {error} is missing") from None
        self._check_plants(head["plants"])
        self._stored = {name: self._decode(entry) for name, entry in members.items()}
        clusters = codec.clusters_from_text(head["clusters"], dimensions)
        owners = {name: entry["owner"] for name, entry in members.items()}
        latest = max((member.seen for member in self._stored.values()), default=0.0)
        return Membership(
            Consensus(clusters, head["assignment"], head["unlike"], head["poolings"]),
            head["run"],
            dict(self._stored),
            Register(owners, head["periods"], too_old_in(head)),
            Rejections(head["rejected"], head["offences"]),
            head.get("time", latest),
        )

    def store(self, membership: Membership) -> None:
        setup, consensus = self._setup, membership.consensus
        entries = {
            f"member/{name}": _encode(member) | {"owner": membership.register.owners.get(name, "")}
            for name, member in membership.members.items()
            if self._stored.get(name) is not member
        }
        entries["head"] = {
            "run": membership.run,
            "plants": setup.dimensions._asdict() | {"period": setup.period},
            "members": list(membership.members),
            "time": membership.time,
            "periods": membership.register.periods,
            "too_old": sorted(membership.register.too_old),
            "clusters": codec.clusters_as_text(consensus.clusters),
            "assignment": consensus.assignment,
            "unlike": consensus.unlike,
            "poolings": consensus.poolings,
            "rejected": membership.rejections.by_kind,
            "offences": membership.rejections.by_client,
        }
        gone = [f"member/{name}" for name in self._stored.keys() - membership.members.keys()]
        self._entries.write(entries, gone)
        self._stored = dict(membership.members)

    def _check_plants(self, stored: dict[str, Any]) -> None:
        setup = self._setup
        changed = [
            f"fleet.{key} was {stored[key]}, is {value}"
            for key, value in setup.dimensions._asdict().items()
            if stored[key] != value
        ]
        if stored["period"] and setup.period and not same_period(stored["period"], setup.period):
            changed.append(f"fleet.period was {stored['period']}, is {setup.period}")
        if changed:
            raise self._entries.of_another("; ".join(changed))

    def _decode(self, entry: dict[str, Any]) -> Member:
        report, telemetry = (
            codec.message_from_text(entry[key], self._setup.dimensions)
            for key in ("report", "telemetry")
        )
        seen, date = entry["seen"], entry.get("date", entry["seen"])
        return Member(seen, report, entry["reported"], entry["suspicion"], telemetry, date)


def _encode(member: Member) -> dict[str, Any]:
    return {
        "seen": member.seen,
        "date": member.date,
        "report": codec.message_as_text(member.report),
        "reported": member.reported,
        "suspicion": member.suspicion,
        "telemetry": codec.message_as_text(member.telemetry),
    }
