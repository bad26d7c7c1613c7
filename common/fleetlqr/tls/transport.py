"""gRPC settings that both sides must agree on, addresses and TLS credentials."""

import ipaddress
import os
import re
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import grpc

from fleetlqr.errors import InputError, RunError
from fleetlqr.protocol import limits

if TYPE_CHECKING:
    from fleetlqr.tls.credentials import Identity

SERVICE = "fleetlqr.v1.Federation"
# The trailer with which a server signs its refusals, and how those before 0.7 worded their denials.
REFUSAL = "fleetlqr-refusal"
_OLD_DENIALS = re.compile(
    r"the certificate |its certificate |the name |the operator has |this key "
)

# Either side notices a dead peer within twenty seconds, and allows the other's pings.
_KEEPALIVE = [
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.keepalive_permit_without_calls", 1),
]
SERVER_OPTIONS = [
    *_KEEPALIVE,
    ("grpc.http2.min_ping_interval_without_data_ms", 2_000),
    ("grpc.so_reuseport", 0),
    ("grpc.max_connection_idle_ms", 30_000),
    ("grpc.server_handshake_timeout_ms", 20_000),
    ("grpc.max_concurrent_streams", 16),
    # gRPC would widen a fast sender's window, and buffer 100 MiB of it while the server is busy.
    ("grpc.http2.bdp_probe", 0),
    # No compression: a few bytes from a peer must not cost megabytes here.
    ("grpc.compression_enabled_algorithms_bitset", 1),
    # Above our own limit, so that most oversized messages reach us and are counted as such.
    ("grpc.max_receive_message_length", 4 * limits.CLIENT_MESSAGE_BYTES),
]
CLIENT_OPTIONS = [
    *_KEEPALIVE,
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.max_receive_message_length", limits.SERVER_MESSAGE_BYTES),
]

# gRPC gives every failed connection one status code, and tells them apart only in its text.
_UNTRUSTED = "CERTIFICATE_VERIFY_FAILED"
_TLS_MISMATCHES = {
    "WRONG_VERSION_NUMBER": "does not use TLS; pass --certs to both sides or to neither",
    "unsupported certificate purpose": "shows a certificate that was not issued to a server",
    "certificate has expired": "shows a certificate that has expired by this machine's clock, "
    "which says {today}; set the clock, or renew it with `fleetlqr certs --renew`",
    "certificate is not yet valid": "shows a certificate that is not yet valid by this machine's "
    "clock, which says {today}; set the clock",
    _UNTRUSTED: "has no valid certificate from the authority in ca.crt; both sides need files "
    "from the same `fleetlqr certs` folder",
    "Hostname Verification": "has a certificate for other host names; issue it one with "
    "`fleetlqr certs --host`",
}
_HUNG_UP = ("Socket closed", "Connection reset", "Broken pipe")
_ALERT = re.compile(r"ALERT_|CERTIFICATE_EXPIRED|BAD_CERTIFICATE")
_PROBE_SECONDS = 3.0
_started: set[int] = set()  # the process in which gRPC has started, even if that is our parent


class Address(NamedTuple):
    host: str
    port: int

    @staticmethod
    def parse(text: str) -> "Address":
        host, _, port = text.strip().rpartition(":")
        bare = host and "/" not in host and (":" not in host or host.startswith("["))
        if not (bare and port.isdecimal() and int(port) < 2**16):
            raise InputError(f"an address is HOST:PORT, such as 127.0.0.1:50051; found {text!r}")
        return Address(host, int(port))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host.strip("[]")).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def server_credentials(identity: "Identity") -> grpc.ServerCredentials:
    """gRPC asks for new files at each handshake. Streams that are open go on as they are."""
    shown = None

    def renewed() -> grpc.ServerCertificateConfiguration | None:
        nonlocal shown
        if (pems := identity.pems) is shown:
            return None
        authority, key, certificate = shown = pems
        return grpc.ssl_server_certificate_configuration([(key, certificate)], authority)

    first = renewed()
    assert first is not None
    return grpc.dynamic_ssl_server_credentials(first, renewed, require_client_authentication=True)  # type: ignore[arg-type]


def client_identity(certs: Path | None, name: str) -> "Identity | None":
    if certs is None:
        return None
    from fleetlqr.tls.credentials import Identity, check_client_name

    check_client_name(name)
    return Identity(certs, name)


def client_credentials(certs: Path | None, name: str) -> grpc.ChannelCredentials | None:
    return credentials_of(client_identity(certs, name))


def credentials_of(identity: "Identity | None") -> grpc.ChannelCredentials | None:
    return None if identity is None else grpc.ssl_channel_credentials(*identity.pems)


def claim_process() -> None:
    """gRPC's threads do not survive a fork, and a call in the child would wait for ever."""
    if _started - {os.getpid()}:
        raise RunError(
            "this process was forked from one that had connected to a server, and gRPC cannot "
            'work in it; start it with multiprocessing.get_context("spawn")'
        )
    _started.add(os.getpid())


def open_channel(address: Address, credentials: grpc.ChannelCredentials | None) -> grpc.aio.Channel:
    if credentials is None:
        return grpc.aio.insecure_channel(str(address), CLIENT_OPTIONS)
    return grpc.aio.secure_channel(str(address), credentials, CLIENT_OPTIONS)


async def ask_status(channel: grpc.aio.Channel, seconds: float) -> bytes:
    ask: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(f"/{SERVICE}/Status")
    return await ask(b"", timeout=seconds)


async def tls_mismatch(
    address: Address, credentials: grpc.ChannelCredentials | None, error: grpc.aio.AioRpcError
) -> str | None:
    """What to tell the user if a call failed because the two sides disagree about TLS."""
    details = error.details() or ""
    if credentials is not None:
        for sign, mismatch in _TLS_MISMATCHES.items():
            if sign in details:
                return f"the server at {address} {mismatch.format(today=date.today())}"
    elif any(sign in details for sign in _HUNG_UP) and await _speaks_tls(address):
        return f"the server at {address} uses TLS; pass --certs (see `fleetlqr certs`)"
    return None


async def _speaks_tls(address: Address) -> bool:
    """A TLS server hangs up on plain text, but so does a dying one. Only one has a certificate."""
    async with open_channel(address, grpc.ssl_channel_credentials()) as channel:
        try:
            await ask_status(channel, _PROBE_SECONDS)
        except grpc.aio.AioRpcError as error:
            return _UNTRUSTED in (error.details() or "")
    return True


def is_refusal(error: grpc.aio.AioRpcError) -> bool:
    """Whether a fleetlqr server itself has ended the call, and not a proxy or a stranger."""
    code, details = error.code(), error.details() or ""
    if any(key == REFUSAL for key, _ in error.trailing_metadata() or ()):
        return True
    if code is grpc.StatusCode.PERMISSION_DENIED:
        return _OLD_DENIALS.match(details) is not None
    # gRPC words it so when it makes a status out of an HTTP one.
    from_http = re.search(r"(?i)http2? \w* ?(with )?status", details)
    return not (from_http or code is grpc.StatusCode.UNIMPLEMENTED)


def cause_of(error: grpc.aio.AioRpcError, *, tls: bool = False) -> str:
    """With `tls`, for a call that no server has answered yet."""
    details = error.details() or error.code().name
    if details.startswith("failed to connect to all addresses"):
        details = details.rpartition(": ")[2]
    whole = error.details() or ""
    if tls and (_ALERT.search(whole) or any(sign in whole for sign in _HUNG_UP)):
        # A server tells a client nothing of why it refuses its certificate.
        return (
            f"{plain(details)}: it may refuse this certificate, as it does if its own clock is "
            "wrong; check the server's date, and that its ca.crt is this one"
        )
    return plain(details)


def plain(text: str) -> str:
    """A peer's text, made safe for one line of a terminal or a log."""
    return "".join(character if character.isprintable() else "?" for character in text[:300])
