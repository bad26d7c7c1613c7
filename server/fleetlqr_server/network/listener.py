"""Where a server listens, and for how long."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from fleetlqr.errors import InputError
from fleetlqr.protocol import limits
from fleetlqr.tls import transport
from fleetlqr.tls.transport import Address
from fleetlqr_server.network.service import SILENT_STREAMS, Service

_RELEASE_SECONDS = 5.0


@dataclass(frozen=True)
class Listener:
    address: Address
    certs: Path | None = None
    insecure: bool = False

    def bind(self, server: grpc.aio.Server) -> Address:
        if self.certs is None and not (self.insecure or self.address.is_loopback):
            raise InputError(
                f"{self.address} is not a loopback address, and without TLS anyone who reaches "
                "it can pose as many clients; pass --certs (see `fleetlqr certs`) or --insecure"
            )
        credentials = self.certs and transport.server_credentials(self.certs)
        try:
            if credentials:
                port = server.add_secure_port(str(self.address), credentials)
            else:
                port = server.add_insecure_port(str(self.address))
        except RuntimeError:
            raise InputError(
                f"cannot listen on {self.address}: the port is in use, or the address is not "
                "this machine's"
            ) from None
        return Address(self.address.host, port)


@asynccontextmanager
async def listening(service: Service, listener: Listener) -> AsyncIterator[Address]:
    server = grpc.aio.server(
        handlers=[service.handler()],
        options=transport.SERVER_OPTIONS,
        maximum_concurrent_rpcs=limits.CLIENTS + 2 * SILENT_STREAMS,
    )
    checks = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    await checks.set(transport.SERVICE, health_pb2.HealthCheckResponse.SERVING)
    address = listener.bind(server)
    await server.start()
    try:
        yield address
        await checks.enter_graceful_shutdown()
        service.release()
        await server.stop(_RELEASE_SECONDS)
    finally:
        service.outcome.cancel()
        await server.stop(None)
        # Handlers of the streams that were cut need a turn of the loop to unwind.
        await asyncio.sleep(0.05)
