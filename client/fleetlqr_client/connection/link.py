"""A client's stream to the server, opened again whenever it is lost."""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import SupportsFloat, TypeAlias

import grpc

from fleetlqr.errors import InputError, PeerError, RunError, worth_logging
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol import codec
from fleetlqr.protocol.messages import (
    ClientMessage,
    Finish,
    Join,
    ServerMessage,
    Welcome,
    is_valid_name,
)
from fleetlqr.tls import transport
from fleetlqr.tls.transport import Address
from fleetlqr_client.connection.identity import token_for

log = logging.getLogger("fleetlqr")

_Call: TypeAlias = "grpc.aio.StreamStreamCall[bytes, bytes]"
Replies: TypeAlias = Sequence[ClientMessage] | Awaitable[Sequence[ClientMessage]]
_REFUSALS = (
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.PERMISSION_DENIED,
    grpc.StatusCode.FAILED_PRECONDITION,
)
_JOIN_SECONDS = 20.0
# A server before 0.4 takes up to 20 s to see that the name's last process has lost its power.
_TAKEN_SECONDS = 30.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0


@dataclass(frozen=True)
class Endpoint:
    address: Address
    certs: Path | None = None
    state: Path | None = None
    give_up: float = 120.0  # seconds without a server

    def __post_init__(self) -> None:
        if not isinstance(self.give_up, SupportsFloat):
            raise InputError(f"give_up must be a number of seconds, found {self.give_up!r:.40}")


class Link:
    """Passes each of the server's messages to `handle`, and sends back what that returns."""

    def __init__(
        self,
        endpoint: Endpoint,
        name: str,
        dimensions: Dimensions,
        handle: Callable[[ServerMessage], Replies],
        *,
        period: float | None = None,
        verbose: bool = True,
        on_loss: Callable[[], None] = lambda: None,
        done: Callable[[], bool] = lambda: False,
    ) -> None:
        """A client that is `done` leaves."""
        if not is_valid_name(name):
            raise InputError(f"a name has 1 to 64 printable characters, found {name!r}")
        self._endpoint, self._handle = endpoint, handle
        self.identity = transport.client_identity(endpoint.certs, name)
        self._credentials: grpc.ChannelCredentials | None = None  # of the present try
        transport.claim_process()
        # Under TLS the certificate proves the name.
        token = secrets.token_bytes(16) if endpoint.certs else token_for(name, endpoint.state)
        instance = secrets.token_bytes(16)
        self._join = Join(
            name, dimensions, token, instance, period=period, standing=True, obeys=True
        )
        self._on_loss, self._done = on_loss, done
        self.standing = False  # whether the fleet is known to be; then it never gives up
        self._dimensions = dimensions
        self._level = logging.INFO if verbose else logging.DEBUG
        self._run: str | None = None
        self._joined = False
        self._finished = False
        self._ignored = 0
        self._call: _Call | None = None
        self._writing = asyncio.Lock()
        self.tried = asyncio.Event()  # set once the client has joined, or has begun to wait

    @property
    def connected(self) -> bool:
        return self._joined

    @property
    def _goes_on(self) -> bool:
        """Whether a stream that ends in good order is an outage all the same."""
        return self.standing or (self._run is not None and not (self._joined or self._finished))

    async def send(self, messages: Sequence[ClientMessage]) -> None:
        """On a lost stream they are dropped: the server asks again when the client is back."""
        async with self._writing:
            for message in messages:
                if self._call is None:
                    return
                try:
                    await self._call.write(codec.encode_client(message))
                except (asyncio.InvalidStateError, grpc.aio.AioRpcError):
                    log.debug("the stream has ended; the next read tells why")

    async def run(self) -> None:
        """Returns when the server has stored the finished run, or the client is done."""
        address, give_up = self._endpoint.address, self._endpoint.give_up
        lost, pause = time.monotonic(), _FIRST_PAUSE
        while True:
            try:
                return await self._session()
            except grpc.aio.AioRpcError as error:
                tls = self._credentials is not None and not self._joined
                code, cause = error.code(), transport.cause_of(error, tls=tls)
                refused = code in _REFUSALS and transport.is_refusal(error)
                # Once a run has begun, whatever else answers at its address is only an outage.
                unknown = self._run is None and not self.standing
                refused |= unknown and code is grpc.StatusCode.UNIMPLEMENTED
                if self._run is None and (
                    mismatch := await transport.tls_mismatch(address, self._credentials, error)
                ):
                    raise InputError(mismatch) from None
            except TimeoutError:
                code, cause, refused = grpc.StatusCode.DEADLINE_EXCEEDED, "no answer", False
            if self._joined:
                lost, pause = time.monotonic(), _FIRST_PAUSE
            waited = time.monotonic() - lost
            taken = code is grpc.StatusCode.ALREADY_EXISTS
            # In a standing fleet, a name that it has held is taken only by its own dead stream.
            patience = math.inf if self.standing and self._run else min(_TAKEN_SECONDS, give_up)
            if refused or (taken and waited > patience):
                raise InputError(f"the server at {address} refused {self._join.name!r}: {cause}")
            if waited > give_up and not self.standing:
                raise RunError(
                    f"{self._join.name!r} gave up after {give_up:g} s without the server at "
                    f"{address} ({cause}); check that it runs, and that both sides or neither "
                    "use certificates"
                )
            if pause == _FIRST_PAUSE:
                what = "lost" if self._joined else "waiting for"
                how_long = "until it is back" if self.standing else f"for {give_up:g} s"
                text = f"{what} the server at {address} ({cause}); trying {how_long}"
                log.log(self._level, "%s", text)
            self._joined, self._call = False, None
            self._on_loss()
            if not taken:
                self.tried.set()
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def _session(self) -> None:
        self._look_at_certificates()
        self._credentials = transport.credentials_of(self.identity)
        # A fresh channel looks the address up again, and knows nothing of gRPC's long backoff.
        async with transport.open_channel(self._endpoint.address, self._credentials) as channel:
            call: _Call = channel.stream_stream(f"/{transport.SERVICE}/Session")()
            async with asyncio.timeout(min(_JOIN_SECONDS, max(self._endpoint.give_up, 1))):
                self._call = call
                await self.send([self._join])
                data = await call.read()
            while isinstance(data, bytes):
                replies = await self._replies(data)
                if self._done():
                    return
                await self.send(replies)
                data = await call.read()
            if (code := await call.code()) is not grpc.StatusCode.OK or self._goes_on:
                trailers, details = await call.trailing_metadata(), await call.details()
                raise grpc.aio.AioRpcError(code, grpc.aio.Metadata(), trailers, details)
            if not self._finished:
                raise RunError(
                    f"the server at {self._endpoint.address} ended the run without its last models"
                )

    def _look_at_certificates(self) -> None:
        if self.identity is not None:
            self.identity.refresh()

    async def _replies(self, data: bytes) -> Sequence[ClientMessage]:
        self._look_at_certificates()
        try:
            message = codec.decode_server(data, self._dimensions)
            if isinstance(message, Welcome) == self._joined:
                raise PeerError("malformed", "a stream has one Welcome, and begins with it")
            if isinstance(message, Welcome):
                self._note(message)
            replies = self._handle(message)
            if isinstance(replies, Awaitable):
                replies = await replies
        except PeerError as error:
            if not self._joined:
                raise RunError(
                    f"cannot follow the server at {self._endpoint.address}: {error}"
                ) from None
            self._ignore(error)
            return ()
        if not self._joined:
            self._joined = True
            self.tried.set()
            log.log(self._level, "joined %s as %r", self._endpoint.address, self._join.name)
        self._finished |= isinstance(message, Finish)
        return replies

    def _ignore(self, error: PeerError) -> None:
        self._ignored = count = self._ignored + 1
        if worth_logging(count):
            name = self._join.name
            log.warning("%r ignored a message from the server: %s (%d so far)", name, error, count)

    def _note(self, welcome: Welcome) -> None:
        if self._run not in (None, welcome.run) and not (self.standing and welcome.standing):
            raise RunError(f"the server at {self._endpoint.address} has begun another run")
        own = self._join.dimensions
        if welcome.lags not in (0, own.lags):
            raise PeerError("shape", f"its models have {welcome.lags} lags, not {own.lags}")
        self._run, self._dimensions = welcome.run, own if welcome.lags else own.flat
        self.standing = welcome.standing
