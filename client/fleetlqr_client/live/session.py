"""Runs a pilot and its link on the one background thread that all controllers share."""

import asyncio
import logging
import threading
from collections.abc import Sequence
from functools import cache

from fleetlqr.protocol.messages import ClientMessage, Dimensions, ServerMessage
from fleetlqr_client.connection.link import Endpoint, Link
from fleetlqr_client.live.pilot import Orders, Pilot

log = logging.getLogger("fleetlqr")

_FIRST_TRY_SECONDS = 5.0
_FAREWELL_SECONDS = 30.0
_creating_loop = threading.Lock()


@cache
def _background_loop() -> asyncio.AbstractEventLoop:
    """gRPC's asyncio layer wants a single loop in a process."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="fleetlqr", daemon=True).start()
    return loop


class Session:
    """The public methods are for the control thread."""

    def __init__(
        self,
        pilot: Pilot,
        endpoint: Endpoint,
        name: str,
        dimensions: Dimensions,
        period: float | None,
    ) -> None:
        self._pilot = pilot
        self._link = Link(endpoint, name, dimensions, self._handle, period=period)
        self._nudged = asyncio.Event()
        self._changed = threading.Condition()
        self.ended = False
        self.error: Exception | None = None
        with _creating_loop:
            self._loop = _background_loop()
        self._task = asyncio.run_coroutine_threadsafe(self._run(), self._loop)

    def wait_for_first_try(self) -> None:
        """Long enough to learn of a refusal. A server that is not there yet is tried later."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._link.tried.is_set() or self.ended, _FIRST_TRY_SECONDS
            )

    def wait_for_orders(self, spent: Orders) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._pilot.orders is not spent or self.ended)

    def nudge(self) -> None:
        self._loop.call_soon_threadsafe(self._nudged.set)

    def close(self) -> None:
        with self._changed:
            # After the last models, the server still wants this client's final telemetry.
            if self._pilot.finished:
                self._changed.wait_for(lambda: self.ended, _FAREWELL_SECONDS)
            self._task.cancel()
            self._changed.wait_for(lambda: self.ended, _FIRST_TRY_SECONDS)

    async def _run(self) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                reporter = group.create_task(self._report())
                await self._link.run()
                reporter.cancel()
        except ExceptionGroup as failures:
            if not self._pilot.finished:
                self.error = failures.exceptions[0]
                if self._link.tried.is_set():
                    log.error("%s; the plant stays under its last gain", self.error)
        finally:
            self.ended = True
            self._announce()

    async def _report(self) -> None:
        await self._link.tried.wait()
        while True:
            self._announce()
            await self._nudged.wait()
            self._nudged.clear()
            # Without the server the gain stays as it is. Its next plan brings the report.
            if self._link.connected:
                await self._link.send(self._pilot.report())

    def _handle(self, message: ServerMessage) -> Sequence[ClientMessage]:
        replies = self._pilot.handle(message)
        self._announce()
        return replies

    def _announce(self) -> None:
        with self._changed:
            self._changed.notify_all()
