"""Runs a pilot and its link on the one background thread that all controllers share."""

import asyncio
import logging
import threading
from collections.abc import Sequence
from functools import cache

from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol.messages import ClientMessage, ServerMessage
from fleetlqr.tls.transport import Address
from fleetlqr_client.connection.link import Endpoint, Link
from fleetlqr_client.live.pilot import Orders, Pilot

log = logging.getLogger("fleetlqr")

_FIRST_TRY_SECONDS = 5.0
_FAREWELL_SECONDS = 30.0
_shared = threading.Lock()
_turns = asyncio.Lock()
_fleets: dict[Address, tuple["Session", ...]] = {}  # this process's live sessions, by server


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
        self._outbox: asyncio.Queue[Sequence[ClientMessage]] = asyncio.Queue()
        self._driver = threading.get_ident()
        self._changed = threading.Condition()
        self.ended = False
        self.error: Exception | None = None
        with _shared:
            self._loop = _background_loop()
            self._address = endpoint.address
            _fleets[self._address] = (*self._fleet, self)
        self._task = asyncio.run_coroutine_threadsafe(self._run(), self._loop)

    @property
    def _fleet(self) -> tuple["Session", ...]:
        return _fleets.get(self._address, ())

    def wait_for_first_try(self) -> None:
        """Long enough to learn of a refusal. A server that is not there yet is tried later."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._link.tried.is_set() or self.ended, _FIRST_TRY_SECONDS
            )

    def wait_for(self, spent: Orders | None) -> None:
        """Until `spent` orders have been reviewed, and the server has answered any report."""
        self._driver = threading.get_ident()
        with self._changed:
            self._changed.wait_for(
                lambda: self._pilot.orders is not spent and not self._expects_plan()
            )

    def _expects_plan(self) -> bool:
        """The server answers once all have reported, and that needs steps from this very thread
        if it drives a plant that is behind. So this one plays on meanwhile."""
        pilot = self._pilot
        if not pilot.orders.reported or pilot.finished or self.ended:
            return False
        return not any(
            other._driver == self._driver
            and other._pilot.orders.stage <= pilot.orders.stage
            and other._pilot.regulator.steps < other._pilot.orders.stage_end
            for other in self._fleet
        )

    def ask_for_review(self, *, awaited: bool) -> None:
        if awaited:
            self._loop.call_soon_threadsafe(self._review)
        else:
            asyncio.run_coroutine_threadsafe(self._review_in_turn(), self._loop)

    @property
    def connected(self) -> bool:
        return self._link.connected and not self.ended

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
            with _shared:
                _fleets[self._address] = tuple(s for s in self._fleet if s is not self)
            self._announce()

    async def _review_in_turn(self) -> None:
        """A loop that never sleeps makes reviews slow, and asks for one after another. The links
        get as much time as they take, or the server would wait in vain."""
        async with _turns:
            start = self._loop.time()
            self._review()
            await asyncio.sleep(self._loop.time() - start)

    def _review(self) -> None:
        """It outlives the link: a plant is watched for as long as it is stepped."""
        try:
            replies = self._pilot.review()
        except Exception as error:
            self.error = self.error or error
            log.exception("learning has stopped; the plant stays under its last gain")
            self._pilot.orders = Orders(self._pilot.orders.law)
            self._task.cancel()
        else:
            # Without the server a report is dropped. Its next plan asks for it again.
            if replies and self.connected:
                self._outbox.put_nowait(replies)
        self._announce()

    async def _report(self) -> None:
        await self._link.tried.wait()
        self._announce()
        while True:
            await self._link.send(await self._outbox.get())

    def _handle(self, message: ServerMessage) -> Sequence[ClientMessage]:
        replies = self._pilot.handle(message)
        self._announce()
        return replies

    def _announce(self) -> None:
        with self._changed:
            self._changed.notify_all()
