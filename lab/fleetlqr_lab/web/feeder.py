"""The server's side of the live page: it starts the page's process, and answers it with snapshots.

Viewers reach only that process, so they share no interpreter, memory or descriptors with a round.
It prints one line with its address or an error, and then an empty one for each snapshot it wants.
"""

import asyncio
import json
import logging
import pickle
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

from fleetlqr.errors import InputError, RunError
from fleetlqr_lab.web.site import Site
from fleetlqr_lab.web.view import Deltas
from fleetlqr_server.federation import Federation
from fleetlqr_server.standing.fleet import StandingFleet

log = logging.getLogger("fleetlqr")

_Fleet = TypeVar("_Fleet", Federation, StandingFleet)
# Open pages have this many seconds to fetch the end of a run.
_FAREWELL = 5.0


@asynccontextmanager
async def watched(
    site: Site | None, observe: Callable[[_Fleet], None]
) -> AsyncIterator[Callable[[_Fleet], None]]:
    """Serve the page meanwhile, if there is one. Gives `observe`, made to tell it of the fleet."""
    if site is None:
        yield observe
        return
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "fleetlqr_lab.web"),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        # Ctrl-C is for the server alone. A session of its own would escape its low priority.
        process_group=0,
    )
    feeder = _Feeder(process)

    def tell(fleet: _Fleet) -> None:
        feeder.note(fleet)
        observe(fleet)

    try:
        log.info("watch the fleet at %s", await feeder.start(site))
        yield tell
        await feeder.finish()
    finally:
        await feeder.stop()


class _Feeder:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        assert process.stdin is not None and process.stdout is not None
        self._process, self._to, self._from = process, process.stdin, process.stdout
        self._deltas = Deltas()
        self._fleet: Federation | StandingFleet | None = None
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self, site: Site) -> str:
        await self._send(site)
        if not (line := await self._from.readline()):
            raise RunError("the process of the live page did not start")
        reply = json.loads(line)
        if "error" in reply:
            raise InputError(f"cannot serve --web on {site.address}: {reply['error']}")
        return site.url or f"http://{reply['address']}/"

    def note(self, fleet: Federation | StandingFleet) -> None:
        if self._fleet is None:
            self._fleet = fleet
            self._tasks.append(asyncio.create_task(self._feed(fleet)))

    async def finish(self) -> None:
        if self._fleet is not None and self._fleet.over:
            self._tasks[0].cancel()
            self._tasks.append(asyncio.create_task(self._send_last(self._fleet)))
            await asyncio.wait(self._tasks, timeout=_FAREWELL)

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        with suppress(ProcessLookupError):
            self._process.kill()
        await self._process.wait()

    async def _feed(self, fleet: Federation | StandingFleet) -> None:
        while await self._from.readline():
            await self._send(self._deltas.of(fleet.snapshot()))
        log.warning("the process of the live page has ended; the fleet goes on without it")

    async def _send_last(self, fleet: Federation | StandingFleet) -> None:
        await self._send(self._deltas.of(fleet.snapshot()))
        self._to.close()
        await self._process.wait()

    async def _send(self, message: object) -> None:
        self._to.write(await asyncio.to_thread(pickle.dumps, message))
        with suppress(ConnectionError):
            await self._to.drain()
