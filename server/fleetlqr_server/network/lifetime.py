"""A server's life: open the run folder, listen, run to the end, write the results."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from fleetlqr.errors import InputError, RunError
from fleetlqr.protocol import limits
from fleetlqr.scenario.keys import Scenario
from fleetlqr.scenario.resolution import setup_of
from fleetlqr.storage.run_folder import RunFolder
from fleetlqr.tls import transport
from fleetlqr.tls.transport import Address
from fleetlqr_server.estimation.registry import estimator_for
from fleetlqr_server.federation import Federation
from fleetlqr_server.network.service import SILENT_STREAMS, Service
from fleetlqr_server.rounds.coordinator import Phase
from fleetlqr_server.stored.journal import Journal
from fleetlqr_server.stored.run_state import RunState

log = logging.getLogger("fleetlqr")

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


async def serve(
    scenario: Scenario,
    folder: RunFolder,
    listener: Listener,
    *,
    on_listening: Callable[[Address], None] = lambda address: None,
    observe: Callable[[Federation], None] = lambda federation: None,
) -> dict[str, Any]:
    """Run or resume the federation, write summary.json, and return its content."""
    setup = setup_of(scenario)
    estimator = estimator_for(setup)
    journal = Journal(folder.journal, scenario, setup.dimensions)
    state = RunState() if folder.overwrite else journal.load()
    clock = asyncio.get_running_loop().time
    federation = Federation(setup, estimator, clock, state, journal.store)
    if state.finished:
        log.info("the run in %s has finished already; pass --overwrite for a new one", folder.path)
        return folder.write_summary(scenario.as_dict(), [federation.summary()])
    if state.records.stages:
        log.info(
            "resuming in epoch %d from %s", setup.epoch(len(state.records.stages)), folder.path
        )

    service = Service(federation, observe)
    async with _listening(service, listener) as address:
        folder.make_room()
        federation.store()
        log.info("listening on %s for %d clients", address, setup.head_count)
        on_listening(address)
        service.advance()
        await service.outcome
        federation.store()
        summary = folder.write_summary(scenario.as_dict(), [federation.summary()])
        if federation.coordinator.phase is Phase.ABANDONED:
            raise RunError(
                f"no client was connected for {setup.network.patience:g} s (network.patience); "
                f"partial results are in {folder.path}, and the same command resumes the run"
            )
    # Only now: a server that dies before its clients are released must come back for them.
    state.finished = True
    federation.store()
    return summary


@asynccontextmanager
async def _listening(service: Service, listener: Listener) -> AsyncIterator[Address]:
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
