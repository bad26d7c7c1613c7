"""A TCP relay on loopback that can go silent, as a link does when the power is cut."""

import asyncio
from contextlib import asynccontextmanager, suppress

from fleetlqr.tls.transport import Address


class Relay:
    def __init__(self, target):
        self.target, self.silent, self.address = target, False, None
        self._writers = []

    def cut(self):
        for writer in self._writers:
            writer.close()

    async def carry(self, reader, writer):
        with suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection(*self.target)
            self._writers += [writer, far_writer]
            await asyncio.gather(self._pipe(reader, far_writer), self._pipe(far_reader, writer))

    async def _pipe(self, reader, writer):
        while data := await reader.read(65536):
            if not self.silent:
                writer.write(data)
        if not self.silent:
            writer.close()


@asynccontextmanager
async def relayed(target):
    relay = Relay(target)
    async with await asyncio.start_server(relay.carry, "127.0.0.1", 0) as server:
        relay.address = Address(*server.sockets[0].getsockname())
        try:
            yield relay
        finally:
            relay.cut()


@asynccontextmanager
async def http_error(status):
    """Gives the address of a proxy that answers each HTTP/2 request so, and a list of them."""
    answered = []

    def frame(kind, flags, stream, body=b""):
        return len(body).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + body

    async def answer(reader, writer):
        with suppress(OSError, EOFError, asyncio.CancelledError):
            await reader.readexactly(24)
            writer.write(frame(4, 0, 0) + frame(4, 1, 0))
            while head := await reader.readexactly(9):
                await reader.readexactly(int.from_bytes(head[:3]))
                if head[3] == 1:
                    answered.append(stream := int.from_bytes(head[5:]))
                    writer.write(frame(1, 5, stream, b"\x08\x03" + str(status).encode()))
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        yield Address(*server.sockets[0].getsockname()), answered
