"""Whether the holder of a certificate may make a call now."""

from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING

from fleetlqr.errors import PeerError
from fleetlqr.protocol import limits
from fleetlqr_server.network.stream import Context

if TYPE_CHECKING:
    from fleetlqr.tls.credentials import Holder

# A client that reconnects without pause makes about one call a second.
_CALLS_A_SECOND, _BURST = 10, 50


class JoinCheck:
    def __init__(self) -> None:
        self.revoked: Mapping[str, int] = {}
        self._paid_until: dict[Holder, float] = {}

    def admit(self, holder: "Holder | None", now: float) -> None:
        """Without TLS there is no identity to go by."""
        if holder is None:
            return
        if (cause := self.revocation(holder)) is not None:
            raise cause
        # The generic cell rate algorithm: each call pays for its share of a second.
        until = max(self._paid_until.get(holder, now), now) + 1 / _CALLS_A_SECOND
        if until > now + _BURST / _CALLS_A_SECOND:
            raise PeerError("rate", f"{holder.name!r} makes over {_CALLS_A_SECOND} calls a second")
        self._paid_until[holder] = until

    def revocation(self, holder: "Holder | None") -> PeerError | None:
        if holder is not None and holder.generation < self.revoked.get(holder.name, 0):
            return PeerError("revoked", f"this key of {holder.name!r} has been revoked")
        return None


def holder_of(context: Context) -> "Holder | None":
    """None on a connection without TLS."""
    properties = context.auth_context()
    if set(properties.get("transport_security_type", ())) <= {b"insecure"}:
        return None
    return _parsed(b"".join(properties.get("x509_pem_cert", ())))


@lru_cache(limits.CLIENTS)
def _parsed(pem: bytes) -> "Holder":
    from cryptography import x509

    from fleetlqr.tls.credentials import Holder

    try:
        return Holder.of(x509.load_pem_x509_certificate(pem))
    except ValueError:
        raise PeerError("identity", "its certificate cannot be read") from None
