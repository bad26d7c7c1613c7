"""A standing server's life: resume, listen, keep the folder up to date, and stop when told."""

import asyncio
import logging
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from fleetlqr.protocol.messages import Clusters
from fleetlqr.scenario.keys import Scenario
from fleetlqr.scenario.resolution import setup_of, warn_of
from fleetlqr.storage.run_folder import RunFolder
from fleetlqr.times import utc_date
from fleetlqr_server.estimation.aggregator import warn_of_lost_state
from fleetlqr_server.network.listener import Listener, listening
from fleetlqr_server.network.service import Service
from fleetlqr_server.network.watching import watching
from fleetlqr_server.network.worker import Worker
from fleetlqr_server.standing.fleet import StandingFleet
from fleetlqr_server.standing.membership import Membership
from fleetlqr_server.stored.orders import read_removals
from fleetlqr_server.stored.standing_journal import StandingJournal
from fleetlqr_server.stored.summary import Summariser

log = logging.getLogger("fleetlqr")


async def stand(
    scenario: Scenario,
    folder: RunFolder,
    listener: Listener,
    *,
    prior: Clusters | None = None,
    observe: Callable[[StandingFleet], None] = lambda fleet: None,
) -> dict[str, Any]:
    """Serve until cancelled. Then store everything, and return the content of summary.json."""
    setup, loop = setup_of(scenario), asyncio.get_running_loop()
    journal = StandingJournal(folder.journal, setup)
    membership = Membership.empty(setup.dimensions) if folder.overwrite else journal.load()
    removed = frozenset[str]() if folder.overwrite else read_removals(folder.path)
    summary: dict[str, Any] = {}
    summarise = Summariser(utc_date)

    def store(copy: Membership) -> None:
        journal.store(copy)
        summary.update(folder.write_summary(scenario.as_dict(), [summarise(copy.snapshot(setup))]))

    # A wrong date cannot be told from a long outage, so only time in service makes anything older.
    start, worker = membership.time - loop.time(), Worker()
    fleet = StandingFleet(
        setup, lambda: start + loop.time(), membership, store, prior, worker.run, time.time
    )
    service = worker.service = Service(fleet, fleet.clock, lambda: observe(fleet))
    if membership.members:
        log.info("resuming with %d members from %s", len(membership.members), folder.path)
        warn_of_lost_state(fleet.estimator.aggregator)
    fleet.remove(removed)
    with worker:
        async with listening(service, listener, folder.path, 1) as address:
            folder.make_room()
            store(fleet.copy())
            fleet.tallies.add_save(fleet.clock())
            warn_of([scenario])
            log.info("listening on %s for a standing fleet", address)
            service.advance()
            await _until_cancelled(service, fleet, folder.path)
        # The chore in hand ends first, so that the last one builds on its result.
        await loop.run_in_executor(worker, int)
        await loop.run_in_executor(worker, fleet.chore())
    return summary


async def _until_cancelled(service: Service, fleet: StandingFleet, folder: Path) -> None:
    """Meanwhile, obey the list of removed members."""

    def obey(names: frozenset[str]) -> None:
        fleet.remove(names)
        service.advance()

    try:
        with watching(partial(read_removals, folder), obey, service.outcome):
            await service.outcome
    except asyncio.CancelledError:
        service.outcome.cancel()
