"""One joined client's stream: its lease on a name, and bounds on what it can make the server do.

After a power cut the old stream looks open for as long as gRPC's pings take to fail. So if a new
process keeps asking for the name, and the old one says nothing, the server hangs up on that. A
live client connects again at once, and a dead one leaves the name free.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import grpc

from fleetlqr.errors import PeerError

if TYPE_CHECKING:
    from fleetlqr.tls.credentials import Holder

Context: TypeAlias = "grpc.aio.ServicerContext[bytes, bytes]"

_UNREAD_LIMIT = 64
_SPARE_MESSAGES = 50
# No message of the server's calls for more than two in answer.
_ANSWERS_PER_MESSAGE = 2


# Seconds. Together they stay within the three for which the first release's clients keep asking.
_SILENCE, GRACE = 0.6, 1.5
# A question this old is closed: its holder may have died since it answered.
_STALE = 5.0


@dataclass
class Lease:
    """One process's hold on a name, across its streams."""

    instance: bytes
    heard: float
    contested: float = -float("inf")
    doubted: bool = False  # whether its present stream has been hung up on

    def contest(self, name: str, now: float) -> PeerError:
        """The answer to another process. It may set `doubted`."""
        text = f"{name!r} is connected from another process"
        if now > self.contested + _STALE:
            self.contested = now
        elif self.heard > self.contested + _SILENCE / 2:
            self.contested = -float("inf")
            return PeerError("twin", text)
        elif now > self.contested + _SILENCE:
            self.doubted = True
        return PeerError("taken", text)


class Connection:
    def __init__(self, context: Context, lease: Lease, holder: "Holder | None") -> None:
        self.lease, self.holder = lease, holder
        self._context = context
        self._outbox: asyncio.Queue[bytes | None] = asyncio.Queue()
        self._allowance = _SPARE_MESSAGES
        self._ended: asyncio.Future[PeerError | None] = asyncio.get_running_loop().create_future()

    def send(self, data: bytes) -> None:
        if self._outbox.qsize() >= _UNREAD_LIMIT:
            self.end(PeerError("unread", "it does not read what it is sent"))
        else:
            self._allowance += _ANSWERS_PER_MESSAGE
            self._outbox.put_nowait(data)

    def release(self) -> None:
        """End the stream in good standing, once all has been sent."""
        self._outbox.put_nowait(None)

    def end(self, cause: PeerError | None) -> None:
        if not self._ended.done():
            self._ended.set_result(cause)

    async def serve(self, deliver: Callable[[bytes], None]) -> PeerError | None:
        """Pass messages both ways. Returns the reason for ending, or None after `release`."""
        pumps = [asyncio.create_task(self._read(deliver)), asyncio.create_task(self._write())]
        for pump in pumps:
            pump.add_done_callback(self._pass_on_failure)
        try:
            return await self._ended
        finally:
            for pump in pumps:
                pump.cancel()

    def _pass_on_failure(self, pump: asyncio.Task[None]) -> None:
        """A fault of ours must end the stream, or the client would look connected but mute."""
        if not (pump.cancelled() or self._ended.done()) and (error := pump.exception()):
            self._ended.set_exception(error)

    async def _read(self, deliver: Callable[[bytes], None]) -> None:
        try:
            while isinstance(data := await self._context.read(), bytes):
                self.lease.heard = asyncio.get_running_loop().time()
                self._allowance -= 1
                if self._allowance < 0:
                    self.end(PeerError("flood", "it sends far more than it is asked for"))
                if self._ended.done():
                    return
                deliver(data)
        except grpc.aio.BaseError:
            pass
        self.end(PeerError("left", "the stream has closed"))

    async def _write(self) -> None:
        try:
            while (data := await self._outbox.get()) is not None:
                await self._context.write(data)
        except grpc.aio.BaseError:
            self.end(PeerError("left", "the stream has closed"))
        self.end(None)
