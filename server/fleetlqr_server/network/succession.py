"""Telling a client that has come back from a second copy of it.

After a power cut the old stream looks open for as long as gRPC's pings take to fail. So if a new
process keeps asking for the name, and the old one says nothing, the server hangs up on that. A
live client connects again at once, and a dead one leaves the name free.
"""

from dataclasses import dataclass

from fleetlqr.errors import PeerError

# Seconds. Together they stay within the three for which the first release's clients keep asking.
_SILENCE, GRACE = 0.6, 1.5
# A question this old is closed: its holder may have died since it answered.
_STALE = 5.0


@dataclass
class Tenure:
    """One process's hold on a name, across its streams."""

    instance: bytes
    heard: float
    contested: float = -float("inf")
    doubted: bool = False  # whether its present stream has been hung up on

    def contest(self, name: str, now: float) -> PeerError:
        """The answer to another process. It may set `doubted`."""
        text = f"{name!r} is connected from another process"
        if now > self.contested + _STALE:
            self.contested = now
        elif self.heard > self.contested + _SILENCE / 2:
            self.contested = -float("inf")
            return PeerError("twin", text)
        elif now > self.contested + _SILENCE:
            self.doubted = True
        return PeerError("taken", text)
