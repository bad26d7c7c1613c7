"""Where a server listens, and for how long."""

import asyncio
import errno
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from fleetlqr.errors import InputError
from fleetlqr.process import connections_allowed
from fleetlqr.protocol import limits
from fleetlqr.tls import transport
from fleetlqr.tls.transport import Address
from fleetlqr_server.network.service import SILENT_STREAMS, Service
from fleetlqr_server.network.watching import watching
from fleetlqr_server.rounds.admission import Modes
from fleetlqr_server.stored.orders import ModeReader

if TYPE_CHECKING:
    from fleetlqr.tls.credentials import Identity

log = logging.getLogger("fleetlqr")

_RELEASE_SECONDS = 5.0


@dataclass(frozen=True)
class Listener:
    address: Address
    certs: Path | None = None
    insecure: bool = False

    def identity(self) -> "Identity | None":
        if self.certs is not None:
            from fleetlqr.tls.credentials import SERVER, Identity

            return Identity(self.certs, SERVER)
        if not (self.insecure or self.address.is_loopback):
            raise InputError(
                f"{self.address} is not a loopback address, and without TLS anyone who reaches "
                "it can pose as many clients; pass --certs (see `fleetlqr certs`) or --insecure"
            )
        return None

    def bind(self, server: grpc.aio.Server, identity: "Identity | None") -> Address:
        try:
            if identity is not None:
                credentials = transport.server_credentials(identity)
                port = server.add_secure_port(str(self.address), credentials)
            else:
                port = server.add_insecure_port(str(self.address))
        except RuntimeError:
            raise InputError(
                f"cannot listen on {self.address}: the port is in use, or the address is not "
                "this machine's"
            ) from None
        return Address(self.address.host, port)


def _check_free(address: Address) -> None:
    """gRPC is content with one of a name's addresses, and clients would reach another's server."""
    host = address.host.strip("[]")
    everywhere = host in ("0.0.0.0", "::")
    try:
        found = socket.getaddrinfo(
            None if everywhere else host,
            address.port,
            type=socket.SOCK_STREAM,
            flags=socket.AI_PASSIVE,
        )
    except (OSError, UnicodeError):
        raise InputError(f"cannot listen on {address}: the name {host!r} is not known") from None
    for family, _, _, _, place in found:
        try:
            socket.create_server(place, family=family).close()
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                cause = f"the port is in use on {place[0]}"
                raise InputError(f"cannot listen on {address}: {cause}") from None


@asynccontextmanager
async def listening(
    service: Service, listener: Listener, folder: Path, expected: int
) -> AsyncIterator[Address]:
    """`expected` clients must have room. Modes and certificates follow their files meanwhile."""

    def set_modes(modes: Modes) -> None:
        service.set_modes(modes)
        if modes != Modes():
            others = f", and {len(modes.names)} set by name" * bool(modes.names)
            log.info("mode: %s%s (see `fleetlqr mode`)", modes.everyone, others)

    options = list(transport.SERVER_OPTIONS)
    if (allowed := connections_allowed(expected)) is not None:
        options.append(("grpc.max_allowed_incoming_connections", allowed))
    server = grpc.aio.server(
        handlers=[service.handler()],
        options=options,
        maximum_concurrent_rpcs=limits.CLIENTS + 2 * SILENT_STREAMS,
    )
    checks = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    await checks.set(transport.SERVICE, health_pb2.HealthCheckResponse.SERVING)
    identity = listener.identity()
    _check_free(listener.address)
    address, watchers = listener.bind(server, identity), ExitStack()
    watchers.enter_context(watching(ModeReader(folder), set_modes, service.outcome))
    if identity is not None:
        from fleetlqr.tls.revocations import read_revocations

        read = partial(read_revocations, identity.folder)
        watchers.enter_context(watching(read, service.revoke, service.outcome))
        watchers.enter_context(watching(identity.refresh, service.note_expiries, service.outcome))
    await server.start()
    try:
        yield address
        await checks.enter_graceful_shutdown()
        service.release()
        await server.stop(_RELEASE_SECONDS)
    finally:
        watchers.close()
        service.outcome.cancel()
        await server.stop(None)
        # Handlers of the streams that were cut need a turn of the loop to unwind.
        await asyncio.sleep(0.05)
