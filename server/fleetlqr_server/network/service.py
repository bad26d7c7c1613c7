"""The gRPC service. It moves bytes and keeps time; every decision is the federation's."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING

import grpc

from fleetlqr.errors import PeerError
from fleetlqr.protocol import codec, limits
from fleetlqr.protocol.messages import Join
from fleetlqr.tls import transport
from fleetlqr.v1 import federation_pb2 as pb
from fleetlqr_server.federation import Federation
from fleetlqr_server.network.join_check import JoinCheck, holder_of
from fleetlqr_server.network.stream import GRACE, Connection, Context, Lease
from fleetlqr_server.rounds.admission import Modes
from fleetlqr_server.rounds.events import Dismiss, Send
from fleetlqr_server.snapshot import Snapshot
from fleetlqr_server.standing.fleet import StandingFleet

if TYPE_CHECKING:
    from fleetlqr.tls.credentials import Holder

# Past this many streams that have not joined, the oldest one makes way.
SILENT_STREAMS = 2048
# Two readings of one due time differ by less than this many seconds.
_JITTER = 1e-3

_CODES = {
    "identity": grpc.StatusCode.PERMISSION_DENIED,
    "removed": grpc.StatusCode.PERMISSION_DENIED,
    "revoked": grpc.StatusCode.PERMISSION_DENIED,
    "twin": grpc.StatusCode.FAILED_PRECONDITION,
    "rate": grpc.StatusCode.RESOURCE_EXHAUSTED,
    "taken": grpc.StatusCode.ALREADY_EXISTS,
    "full": grpc.StatusCode.FAILED_PRECONDITION,
    "silent": grpc.StatusCode.DEADLINE_EXCEEDED,
    "flood": grpc.StatusCode.RESOURCE_EXHAUSTED,
    "unread": grpc.StatusCode.RESOURCE_EXHAUSTED,
    "left": grpc.StatusCode.UNAVAILABLE,
}


class Service:
    def __init__(
        self,
        federation: Federation | StandingFleet,
        clock: Callable[[], float],
        observe: Callable[[], None],
    ) -> None:
        self._federation, self._clock, self._observe = federation, clock, observe
        self._loop = asyncio.get_running_loop()
        self._connections: dict[str, Connection] = {}
        self._unjoined: dict[asyncio.Timeout, None] = {}
        self._join_check = JoinCheck()
        self._alarm: asyncio.TimerHandle | None = None
        # Once this is done or cancelled, nothing that a stream does can change the run.
        self.outcome: asyncio.Future[None] = self._loop.create_future()

    def handler(self) -> grpc.GenericRpcHandler:
        # Without serialisers gRPC passes bytes, so a broadcast is encoded once for everyone,
        # and bytes that do not parse are ours to count.
        return grpc.method_handlers_generic_handler(
            transport.SERVICE,
            {
                "Session": grpc.stream_stream_rpc_method_handler(self._session),
                "Status": grpc.unary_unary_rpc_method_handler(self._status),
            },
        )

    def release(self) -> None:
        for connection in self._connections.values():
            if self._federation.setup.standing:
                connection.end(PeerError("left", "the server is stopping"))
            else:
                connection.release()

    def revoke(self, revoked: Mapping[str, int]) -> None:
        self._join_check.revoked = revoked
        for connection in self._connections.values():
            if (cause := self._join_check.revocation(connection.holder)) is not None:
                connection.end(cause)

    def set_modes(self, modes: Modes) -> None:
        self._send(self._federation.register.set_modes(modes, self._connections))

    def note_expiries(self, expiries: dict[str, float]) -> None:
        self._federation.tallies.expiries = expiries

    def _send(self, sends: Iterable[Send | Dismiss]) -> None:
        for send in sends:
            if isinstance(send, Dismiss):
                self._connections[send.name].end(send.cause)
                continue
            data = codec.encode_server(send.message)
            for name in send.names:
                self._connections[name].send(data)

    def advance(self) -> None:
        if self.outcome.done():
            return
        try:
            self._send(self._federation.advance())
            self._observe()
        except Exception as error:
            self.outcome.set_exception(error)
            return
        if self._federation.over:
            self.outcome.set_result(None)
        else:
            self._set_alarm(self._loop.time() + self._federation.due - self._clock())

    def _set_alarm(self, due: float) -> None:
        """An alarm that rings too soon is harmless, so it is only ever moved forward."""
        if due < (self._alarm.when() - _JITTER if self._alarm else math.inf):
            if self._alarm:
                self._alarm.cancel()
            self._alarm = self._loop.call_at(due, self._ring)

    def _ring(self) -> None:
        self._alarm = None
        self.advance()

    async def _status(self, _request: bytes, context: Context) -> bytes:
        try:
            self._join_check.admit(holder_of(context), self._loop.time())
        except PeerError as error:
            await self._refuse(None, error, context)
            return b""
        return status_of(self._federation.snapshot()).SerializeToString()

    async def _session(self, _requests: object, context: Context) -> None:
        try:
            self._join_check.admit(holder := holder_of(context), self._loop.time())
            join = await self._first_message(context)
            connection = self._admit(join, holder, context)
        except PeerError as error:
            # gRPC keeps the error in a reference cycle, and its traceback holds the whole message.
            await self._refuse(None, error.with_traceback(None), context)
            return
        try:
            cause = await connection.serve(partial(self._deliver, join.name))
        finally:
            if connection.lease.doubted:
                self._loop.call_later(GRACE, self._leave, join.name, connection)
            else:
                self._leave(join.name, connection)
        if cause is not None:
            await self._refuse(join.name, cause, context)

    def _leave(self, name: str, connection: Connection) -> None:
        if self._connections.get(name) is connection:
            del self._connections[name]
            self._federation.leave(name)
            self.advance()

    async def _first_message(self, context: Context) -> Join:
        if len(self._unjoined) >= SILENT_STREAMS:
            oldest = next(iter(self._unjoined))
            del self._unjoined[oldest]
            if not oldest.expired():
                oldest.reschedule(0)
        try:
            async with asyncio.timeout(self._federation.setup.network.deadline) as timeout:
                self._unjoined[timeout] = None
                data = await context.read()
        except TimeoutError:
            raise PeerError("silent", "the stream did not join in time") from None
        finally:
            self._unjoined.pop(timeout, None)
        if not isinstance(data, bytes):
            # gRPC shows a message past its own size limit as the end of the stream.
            raise PeerError("silent", "the stream closed, or sent far too much, before joining")
        message = codec.decode_client(_within_limit(data), self._federation.setup.dimensions)
        if not isinstance(message, Join):
            raise PeerError("malformed", "a stream must begin with Join")
        return message

    def _admit(self, join: Join, holder: "Holder | None", context: Context) -> Connection:
        if self.outcome.done():
            raise PeerError("left", "the server is stopping")
        # It may have been revoked while its first message was awaited.
        if (cause := self._join_check.revocation(holder)) is not None:
            raise cause
        if holder is not None and holder.observer:
            raise PeerError("identity", f"the certificate of {holder.name!r} is only for `status`")
        self._federation.authorise(join, None if holder is None else holder.name)
        now = self._loop.time()
        lease = Lease(join.instance, now)
        if (previous := self._connections.get(join.name)) is not None:
            if previous.lease.instance != join.instance:
                refusal = previous.lease.contest(join.name, now)
                if previous.lease.doubted:
                    previous.end(PeerError("left", "another process asks for this name"))
                raise refusal
            previous.end(PeerError("left", "the client has connected again"))
            lease.contested = previous.lease.contested
        connection = self._connections[join.name] = Connection(context, lease, holder)
        welcome = self._federation.register.welcome(join.name, self._federation.welcome)
        connection.send(codec.encode_server(welcome))
        self._federation.join(join.name)
        self.advance()
        return connection

    def _deliver(self, name: str, data: bytes) -> None:
        if self.outcome.done():
            return
        try:
            message = codec.decode_client(_within_limit(data), self._federation.setup.dimensions)
            self._federation.receive(name, message)
        except PeerError as error:
            self._federation.reject(name, error)
        if not self._federation.mid_round:
            self.advance()

    async def _refuse(self, name: str | None, error: PeerError, context: Context) -> None:
        if error.kind != "left":
            self._federation.reject(name, error)
            self.advance()
        code = _CODES.get(error.kind, grpc.StatusCode.INVALID_ARGUMENT)
        # The peer may be gone before it is told, which gRPC would log with a traceback.
        with contextlib.suppress(grpc.aio.InternalError):
            await context.abort(code, str(error), ((transport.REFUSAL, error.kind),))


def status_of(snapshot: Snapshot) -> pb.StatusReply:
    setup, rejections = snapshot.setup, snapshot.rejections
    reply = pb.StatusReply(phase=snapshot.phase, rejected=rejections.by_kind)
    if snapshot.records is not None:
        reply.stage, reply.round = len(snapshot.records.stages), snapshot.round
        reply.epoch, reply.epochs = setup.epoch(reply.stage), setup.epoch(len(setup.stage_ends))
        reply.expected = setup.head_count
    for name, member in sorted(snapshot.members.items()):
        condition = member.telemetry and member.telemetry.condition
        entry = reply.members.add(
            name=name,
            connected=name in snapshot.connected,
            cluster=snapshot.consensus.assignment.get(name),
            suspicion=member.suspicion,
            rejected=rejections.by_client.get(name),
            troubles=condition.troubles if condition else None,
            mode=member.mode,
            ordered_mode=snapshot.register.modes.of(name),
        )
        if snapshot.date is not None and member.date is not None:
            entry.silence = max(snapshot.date - member.date, snapshot.time - member.seen, 0)
    return reply


def _within_limit(data: bytes) -> bytes:
    if len(data) > limits.CLIENT_MESSAGE_BYTES:
        limit = limits.CLIENT_MESSAGE_BYTES
        raise PeerError("oversized", f"it has {len(data)} bytes, and the limit is {limit}")
    return data
