"""A server in the test's own loop, and peers that say whatever a test tells them to."""

import asyncio
import functools
import gc
import logging
import time
from contextlib import asynccontextmanager, suppress

import grpc

from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol import codec
from fleetlqr.protocol.messages import Join
from fleetlqr.storage.run_folder import claim
from fleetlqr.tls import transport
from fleetlqr.tls.transport import Address
from fleetlqr.truth.fleet import Fleet
from fleetlqr_client.connection.link import Endpoint
from fleetlqr_client.simulation.remote import run_plants
from fleetlqr_lab import simulate
from fleetlqr_server.network.lifetime import serve
from fleetlqr_server.network.listener import Listener
from support.processes import read_summary
from support.runs import assert_same_result, scenario

TINY = {
    "fleet.cluster": [{"A": [[0.9, 0.2], [0.0, 0.8]], "B": [[0.0], [1.0]], "count": 4}],
    "schedule.epochs": 3,
    "learning.method": "rcsi",
}
DIMENSIONS = Dimensions(2, 1)
ANY_PORT = Address("127.0.0.1", 0)
TIMEOUT = 40
_SESSION = f"/{transport.SERVICE}/Session"


class _Errors(logging.Handler):
    def __init__(self):
        super().__init__(logging.ERROR)
        self.texts = []

    def emit(self, record):
        # gRPC delivers what an earlier test's loop left unfinished to the next loop.
        if "Event loop is closed" not in (text := self.format(record)):
            self.texts.append(text)


def in_loop(test):
    """Runs an async test, and fails it if asyncio or gRPC would have printed a traceback."""

    @functools.wraps(test)
    def run(*arguments, **keywords):
        errors = _Errors()
        logging.root.addHandler(errors)
        try:
            asyncio.run(asyncio.wait_for(test(*arguments, **keywords), TIMEOUT))
            # A task reports an exception that nobody read when it is collected.
            gc.collect(1)
        finally:
            logging.root.removeHandler(errors)
        assert not errors.texts, "\n".join(errors.texts)

    return run


async def until(condition):
    end = time.monotonic() + TIMEOUT / 2
    while not condition():
        assert time.monotonic() < end, "timed out"
        await asyncio.sleep(0.005)


def join(name, token=b"t" * 16, instance=b"i", dimensions=DIMENSIONS, **fields):
    return Join(name, dimensions, token, instance, **fields)


def encoded(message):
    return message if isinstance(message, bytes) else codec.encode_client(message)


class Peer:
    def __init__(self, channel):
        self.call = channel.stream_stream(_SESSION)()

    async def send(self, *messages):
        """Stops where the server has ended the stream."""
        try:
            for message in messages:
                await self.call.write(encoded(message))
        except (grpc.aio.AioRpcError, asyncio.InvalidStateError):
            pass

    async def next(self, kind):
        while not isinstance(m := codec.decode_server(await self.call.read(), DIMENSIONS), kind):
            pass
        return m

    async def end(self):
        """Reads to the end of the stream, and gives its status code."""
        try:
            while isinstance(await self.call.read(), bytes):
                pass
        except grpc.aio.AioRpcError:
            pass
        return await self.call.code()


class Served:
    """A run that is waiting for its honest plants."""

    def __init__(self, folder, overrides, certs):
        self.scenario = scenario(TINY, overrides)
        self.folder, self.certs = folder, certs
        self.address = self.federation = self.task = None
        self.channels = []

    @property
    def rejected(self):
        return dict(self.federation.state.rejections.by_kind)

    @property
    def connected(self):
        return self.federation.coordinator.attendance.connected

    def channel(self, credentials=None):
        self.channels.append(transport.open_channel(self.address, credentials))
        return self.channels[-1]

    async def peer(self, *messages, credentials=None):
        peer = Peer(self.channel(credentials))
        await peer.send(*messages)
        return peer

    async def blast(self, *messages, **options):
        """The status after sending all at once. gRPC's asyncio client loses it if a write fails."""

        def send():
            target = str(self.address)
            with grpc.insecure_channel(target, transport.CLIENT_OPTIONS) as channel:
                call = channel.stream_stream(_SESSION)(map(encoded, messages), TIMEOUT, **options)
                with suppress(grpc.RpcError):
                    list(call)
                return call.code()

        return await asyncio.to_thread(send)

    def plants(self, **endpoint):
        endpoint = Endpoint(self.address, **{"certs": self.certs} | endpoint)
        members = Fleet(self.scenario).members()
        return asyncio.create_task(run_plants(self.scenario, members, endpoint))

    async def held(self, message):
        """Starts the plants beside a peer, whose Ready the first stage will wait for."""
        holder = await self.peer(message)
        await until(lambda: message.name in self.connected)
        plants = self.plants()
        await until(lambda: len(self.connected) > self.federation.setup.head_count)
        return holder, plants

    async def finish(self, plants=None):
        """Runs to the end, and checks that the plants learnt what they would have alone."""
        await asyncio.gather(plants or self.plants(), self.task)
        (run,) = read_summary(self.folder)["runs"]
        expected = simulate(self.scenario)
        names = {client["name"] for client in expected["clients"]}
        honest = [client for client in run["clients"] if client["name"] in names]
        assert_same_result(run | {"clients": honest}, expected)
        return run


@asynccontextmanager
async def served(folder, overrides=None, certs=None, address=ANY_PORT):
    run = Served(folder, overrides or {}, certs)
    with claim(folder, overwrite=False, resumable=True) as claimed:
        run.task = asyncio.create_task(
            serve(
                run.scenario,
                claimed,
                Listener(address, certs),
                on_listening=functools.partial(setattr, run, "address"),
                observe=functools.partial(setattr, run, "federation"),
            )
        )
        try:
            await until(lambda: run.federation or run.task.done())
            if run.task.done():
                run.task.result()
            yield run
        finally:
            for channel in run.channels:
                await channel.close()
            run.task.cancel()
            await asyncio.wait([run.task])


@asynccontextmanager
async def false_server(credentials=None, **handlers):
    """Gives the address of a server whose methods are `handlers`."""
    generic = grpc.method_handlers_generic_handler(transport.SERVICE, handlers)
    server = grpc.aio.server(handlers=[generic], options=transport.SERVER_OPTIONS)
    if credentials is None:
        port = server.add_insecure_port(str(ANY_PORT))
    else:
        port = server.add_secure_port(str(ANY_PORT), credentials)
    await server.start()
    try:
        yield Address(ANY_PORT.host, port)
    finally:
        await server.stop(None)
        await asyncio.sleep(0.01)
