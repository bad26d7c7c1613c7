"""Counting what was rejected, and saying so without letting a peer flood the log."""

from collections import Counter
from collections.abc import Mapping

from fleetlqr.errors import PeerError, worth_logging
from fleetlqr_server.rounds.events import Notice

# docs/reference/protocol.md says what each means.
KINDS = (
    *("malformed", "oversized", "shape", "non-finite", "value", "stale", "early", "repeated"),
    *("version", "name", "period", "identity", "removed", "revoked", "full", "twin", "taken"),
    *("silent", "flood", "unread", "rate"),
)


class Rejections:
    def __init__(self, by_kind: Mapping[str, int], by_client: Mapping[str, int]) -> None:
        self.by_kind = Counter(by_kind)
        self.by_client = Counter(by_client)

    def copy(self) -> "Rejections":
        return Rejections(self.by_kind, self.by_client)

    def add(self, name: str | None, error: PeerError) -> list[Notice]:
        """`name` is None for a peer that has not joined."""
        self.by_kind[error.kind] += 1
        if name is not None:
            self.by_client[name] += 1
        count = self.by_kind[error.kind]
        if not worth_logging(count):
            return []
        source = "a connection" if name is None else f"a message from {name!r}"
        return [Notice(f"rejected {source}: {error} ({error.kind}, {count} so far)")]
