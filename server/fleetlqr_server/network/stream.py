"""One joined client's stream, with bounds on what it can make the server do or hold."""

import asyncio
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import grpc

from fleetlqr.errors import PeerError
from fleetlqr_server.network.succession import Tenure

if TYPE_CHECKING:
    from fleetlqr.tls.credentials import Holder

Context: TypeAlias = "grpc.aio.ServicerContext[bytes, bytes]"

_UNREAD_LIMIT = 64
_SPARE_MESSAGES = 50
# No message of the server's calls for more than two in answer.
_ANSWERS_PER_MESSAGE = 2


class Connection:
    def __init__(self, context: Context, tenure: Tenure, holder: "Holder | None") -> None:
        self.tenure, self.holder = tenure, holder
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
                self.tenure.heard = asyncio.get_running_loop().time()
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
