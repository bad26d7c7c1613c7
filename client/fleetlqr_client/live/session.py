"""Runs a learner and its link on the one background thread that all controllers share."""

import asyncio
import logging
import os
import threading
from collections.abc import Sequence
from concurrent.futures import Future

from fleetlqr.errors import InputError, PeerError, RunError
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol.messages import ClientMessage, ServerMessage
from fleetlqr.tls.transport import Address
from fleetlqr_client.connection.link import Endpoint, Link
from fleetlqr_client.live.background import BackgroundLearner, Orders

log = logging.getLogger("fleetlqr")

_FIRST_TRY_SECONDS = 5.0
_FAREWELL_SECONDS = 30.0


class _Background:
    """What the sessions of one process share. gRPC's asyncio layer wants a single loop in it."""

    def __init__(self) -> None:
        self.lock, self.turns = threading.Lock(), asyncio.Lock()
        self.fleets: dict[Address | None, tuple[Session, ...]] = {}  # live sessions, by server
        self._loop: asyncio.AbstractEventLoop | None = None

    def loop(self) -> asyncio.AbstractEventLoop:
        with self.lock:
            if self._loop is None:
                self._loop = asyncio.new_event_loop()
                threading.Thread(
                    target=self._loop.run_forever, name="fleetlqr", daemon=True
                ).start()
            return self._loop


# By process: a forked child has its parent's entry, but not that thread.
_backgrounds: dict[int, _Background] = {}


class Session:
    """The public methods are for the control thread. With no endpoint there are only reviews."""

    def __init__(
        self,
        learner: BackgroundLearner,
        endpoint: Endpoint | None,
        name: str,
        dimensions: Dimensions,
        period: float | None,
    ) -> None:
        self._learner = learner
        self._outbox: asyncio.Queue[Sequence[ClientMessage]] = asyncio.Queue()
        self._driver = threading.get_ident()
        self._changed = threading.Condition()
        self._closed, self._ended = False, endpoint is None
        self.error: Exception | None = None
        self._link: Link | None = None
        self._task: Future[None] | None = None
        self._address = None if endpoint is None else endpoint.address
        self._process = os.getpid()
        self._shared = _backgrounds.setdefault(self._process, _Background())
        self._loop = self._shared.loop()
        if endpoint is not None:
            self._link = Link(
                endpoint, name, dimensions, self._handle, period=period, on_loss=self._announce
            )
            self._link.standing = learner.standing
            with self._shared.lock:
                self._shared.fleets[self._address] = (*self._fleet, self)
            self._task = asyncio.run_coroutine_threadsafe(self._run(self._link), self._loop)

    @property
    def halted(self) -> bool:
        """Whether exploring is over. A standing fleet's plant does not need its link for it."""
        return self._closed or (self._ended and not self._learner.standing)

    @property
    def _fleet(self) -> tuple["Session", ...]:
        return self._shared.fleets.get(self._address, ())

    def wait_for_first_try(self) -> None:
        """Long enough to learn of a refusal. A server that is not there yet is tried later."""
        if (link := self._link) is not None:
            with self._changed:
                self._changed.wait_for(
                    lambda: link.tried.is_set() or self._ended, _FIRST_TRY_SECONDS
                )

    def wait_for(self, spent: Orders | None, seconds: float | None = None) -> None:
        """Until `spent` orders have been reviewed, and the server has answered any report."""
        self._driver = threading.get_ident()
        with self._changed:
            self._changed.wait_for(
                lambda: self._learner.orders is not spent and not self._expects_plan(), seconds
            )

    def _expects_plan(self) -> bool:
        """With a horizon the server answers once all have reported, and that needs steps from this
        very thread if it drives a plant that is behind. So this one plays on meanwhile."""
        learner = self._learner
        if not learner.orders.reported or learner.finished or self._ended:
            return False
        if learner.standing:
            return self.connected
        return not any(
            other._driver == self._driver
            and other._learner.orders.stage <= learner.orders.stage
            and other._learner.regulator.steps < other._learner.orders.stage_end
            for other in self._fleet
        )

    def ask_for_review(self, *, awaited: bool) -> None:
        if self._process != os.getpid():
            raise RunError(
                "a Controller cannot go on in a forked process; make it there, and start that "
                'with multiprocessing.get_context("spawn")'
            )
        if awaited:
            self._loop.call_soon_threadsafe(self._review)
        else:
            asyncio.run_coroutine_threadsafe(self._review_in_turn(), self._loop)

    @property
    def connected(self) -> bool:
        return self._link is not None and self._link.connected and not self._ended

    def close(self) -> None:
        if self._process != os.getpid():
            return
        if self._learner.standing and not self._closed:
            self.wait_for(None, _FIRST_TRY_SECONDS)
            asyncio.run_coroutine_threadsafe(self._take_leave(), self._loop).result()
            self.wait_for(None, _FIRST_TRY_SECONDS)
        self._closed = True
        with self._changed:
            # After the last models, the server still wants this client's final telemetry.
            if self._learner.finished:
                self._changed.wait_for(lambda: self._ended, _FAREWELL_SECONDS)
            self._hang_up()
            self._changed.wait_for(lambda: self._ended, _FIRST_TRY_SECONDS)

    def _hang_up(self) -> None:
        if self._task is not None:
            self._task.cancel()

    async def _take_leave(self) -> None:
        self._review(leaving=True)

    async def _run(self, link: Link) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                reporter = group.create_task(self._report(link))
                await link.run()
                reporter.cancel()
        except ExceptionGroup as failures:
            if not self._learner.finished:
                self.error = failures.exceptions[0]
                if link.tried.is_set():
                    goes_on = (
                        "learns alone" if self._learner.standing else "stays under its last gain"
                    )
                    log.error("%s; the plant %s", self.error, goes_on)
        finally:
            self._ended = True
            with self._shared.lock:
                self._shared.fleets[self._address] = tuple(s for s in self._fleet if s is not self)
            self._announce()

    async def _review_in_turn(self) -> None:
        """A loop that never sleeps makes reviews slow, and asks for one after another. The links
        get as much time as they take, or the server would wait in vain."""
        async with self._shared.turns:
            start = self._loop.time()
            self._review()
            await asyncio.sleep(self._loop.time() - start)

    def _review(self, *, leaving: bool = False) -> None:
        """It outlives the link: a plant learns for as long as it is stepped."""
        try:
            replies = self._learner.review(leaving=leaving)
        except Exception as error:
            self._stop_learning(error)
        else:
            # Without the server a report is dropped. Its next plan asks for it again.
            if replies and self.connected:
                self._outbox.put_nowait(replies)
        self._announce()

    def _stop_learning(self, error: Exception) -> None:
        self.error = self.error or error
        log.exception("learning has stopped; the plant stays under its last gain")
        self._learner.monitor.stopped()
        self._learner.orders = Orders(self._learner.orders.law)
        self._hang_up()

    async def _report(self, link: Link) -> None:
        await link.tried.wait()
        self._announce()
        while True:
            await link.send(await self._outbox.get())

    def _handle(self, message: ServerMessage) -> Sequence[ClientMessage]:
        try:
            if self._link is not None and self._link.identity is not None:
                self._learner.monitor.expiring(self._link.identity.expiring)
            return self._learner.handle(message)
        except (InputError, PeerError):
            raise
        except Exception as error:
            self._stop_learning(error)
            return ()
        finally:
            self._announce()

    def _announce(self) -> None:
        with self._changed:
            self._changed.notify_all()
