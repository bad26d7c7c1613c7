"""A server's life in a run with a horizon: resume, listen, run to the end, write the results."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

from fleetlqr.aggregation import Rule
from fleetlqr.errors import RunError
from fleetlqr.protocol.messages import Clusters
from fleetlqr.scenario.keys import Scenario
from fleetlqr.scenario.resolution import setup_of, warn_of
from fleetlqr.storage.run_folder import RunFolder
from fleetlqr.tls.transport import Address
from fleetlqr_server.estimation.aggregator import warn_of_lost_state
from fleetlqr_server.estimation.registry import estimator_for
from fleetlqr_server.federation import Federation, RoundObserver, RunState
from fleetlqr_server.network.listener import Listener, listening
from fleetlqr_server.network.service import Service
from fleetlqr_server.network.worker import Worker
from fleetlqr_server.rounds.coordinator import Phase
from fleetlqr_server.stored.journal import Journal

log = logging.getLogger("fleetlqr")

# Nobody who asks for the status minds an estimation as brief as this.
_BRIEF_SECONDS = 0.05


async def serve(
    scenario: Scenario,
    folder: RunFolder,
    listener: Listener,
    *,
    prior: Clusters | None = None,
    rule: Rule | None = None,
    on_round: RoundObserver | None = None,
    on_listening: Callable[[Address], None] = lambda address: None,
    observe: Callable[[Federation], None] = lambda federation: None,
) -> dict[str, Any]:
    """Run or resume the federation, write summary.json, and return its content."""
    setup = setup_of(scenario)
    estimator = estimator_for(setup, rule)
    journal = Journal(folder.journal, scenario, setup.dimensions)
    state = RunState() if folder.overwrite else journal.load()
    loop, stalled = asyncio.get_running_loop(), 0.0

    def clock() -> float:
        """It stands still while the journal is written: clients must not pay for that wait."""
        return loop.time() - stalled

    def store(state: RunState) -> None:
        nonlocal stalled
        start = loop.time()
        journal.store(state)
        stalled += loop.time() - start

    worker = Worker(_BRIEF_SECONDS)
    federation = Federation(setup, estimator, clock, state, store, prior, worker.run, on_round)
    if state.finished:
        log.info("the run in %s has finished already; pass --overwrite for a new one", folder.path)
        return folder.write_summary(scenario.as_dict(), [federation.summary()])
    if state.records.stages:
        log.info(
            "resuming in epoch %d from %s", setup.epoch(len(state.records.stages)), folder.path
        )
        warn_of_lost_state(estimator.aggregator)

    service = worker.service = Service(federation, clock, lambda: observe(federation))
    async with listening(service, listener, folder.path, setup.head_count) as address:
        folder.make_room()
        federation.store()
        warn_of([scenario])
        log.info("listening on %s for %d clients", address, setup.head_count)
        on_listening(address)
        service.advance()
        with worker:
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
