"""A run as the server holds it: coordinator, records and journal, still without a socket."""

import hashlib
import hmac
import logging
from collections.abc import Callable, Iterator
from typing import Any

from fleetlqr.errors import PeerError
from fleetlqr.protocol.messages import ClientMessage, Join, Telemetry, same_period
from fleetlqr.scenario.server_view import Setup
from fleetlqr_server.estimation.interface import Estimator
from fleetlqr_server.rounds.admission import check_join
from fleetlqr_server.rounds.coordinator import Coordinator
from fleetlqr_server.rounds.events import Notice, Send, StageClosed
from fleetlqr_server.stored.run_state import RunState
from fleetlqr_server.stored.summary import summarise

log = logging.getLogger("fleetlqr")


class Federation:
    """Both transports drive this. It parts telemetry from what the coordinator may see."""

    def __init__(
        self,
        setup: Setup,
        estimator: Estimator,
        clock: Callable[[], float],
        state: RunState | None = None,
        store: Callable[[RunState], None] = lambda state: None,
    ) -> None:
        self.setup = setup
        self.state = state = state or RunState()
        self.welcome = setup.welcome(state.run)
        self._first_period: float | None = None
        self._clock, self._store = clock, store
        resume = state.records.stages[-1] if state.records.stages else None
        self.coordinator = Coordinator(setup, estimator, state.rejections, clock(), resume)

    def authorise(self, join: Join, certified_name: str | None) -> None:
        """A name belongs to its certificate or, without TLS, to the first token that used it."""
        check_join(join, self.setup.dimensions, self.setup.period)
        owners = self.state.owners
        digest = hashlib.sha256(join.token).hexdigest()
        if certified_name is not None:
            if join.name != certified_name:
                raise PeerError("identity", f"the certificate names {certified_name!r}")
        elif not hmac.compare_digest(owners.get(join.name, digest), digest):
            raise PeerError("identity", f"the name {join.name!r} belongs to another client")
        if join.name not in owners and len(owners) >= self.setup.network.max_clients:
            raise PeerError("full", f"the run has its {len(owners)} clients (network.max_clients)")
        if join.name not in owners:
            owners[join.name] = digest
            self._compare_period(join)

    def _compare_period(self, join: Join) -> None:
        """Only a warning: refusing on another client's word would let a liar shut the rest out."""
        if join.period is None:
            return
        self._first_period = first = self._first_period or join.period
        if not same_period(first, join.period):
            log.warning(
                "%r is sampled every %g s, and an earlier client every %g s; their models are not "
                "comparable. Pass --period to refuse such clients",
                *(join.name, join.period, first),
            )

    def join(self, name: str) -> None:
        self.state.records.client(name)
        self.coordinator.join(name, self._clock())

    def leave(self, name: str) -> None:
        self.coordinator.leave(name, self._clock())

    def receive(self, name: str, message: ClientMessage) -> None:
        if isinstance(message, Telemetry):
            self.state.records.add_telemetry(name, message)
        elif isinstance(message, Join):
            self.coordinator.reject(name, PeerError("repeated", "it has joined already"))
        else:
            self.coordinator.receive(name, message, self._clock())

    def advance(self) -> Iterator[Send]:
        """What to send now. A closed stage is stored before anything that follows from it."""
        for event in self.coordinator.advance(self._clock()):
            self.state.records.add_event(event, self._clock())
            if isinstance(event, Send):
                yield event
            elif isinstance(event, Notice):
                log.warning("%s", event.text)
            elif isinstance(event, StageClosed):
                self.store()

    def store(self) -> None:
        self._store(self.state)

    def summary(self) -> dict[str, Any]:
        return summarise(self.setup, self.state.records, self.state.rejections)
