"""A run as the server holds it: coordinator, records and journal, still without a socket."""

import logging
import secrets
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from fleetlqr.errors import PeerError
from fleetlqr.protocol.messages import ClientMessage, Clusters, Join, Telemetry
from fleetlqr.scenario.server_view import Setup
from fleetlqr_server.estimation.interface import Estimator
from fleetlqr_server.rounds.admission import Register
from fleetlqr_server.rounds.coordinator import Coordinator
from fleetlqr_server.rounds.events import Notice, RoundClosed, Runner, Send, StageClosed, at_once
from fleetlqr_server.rounds.rejections import Rejections
from fleetlqr_server.snapshot import Consensus, Member, Snapshot, Tallies
from fleetlqr_server.stored.history import Records
from fleetlqr_server.stored.summary import Summariser

log = logging.getLogger("fleetlqr")

RoundObserver: TypeAlias = Callable[[Setup, Records, RoundClosed], None]


@dataclass
class RunState:
    """All that a server must keep to resume a run."""

    run: str = field(default_factory=lambda: secrets.token_hex(8))
    finished: bool = False
    records: Records = field(default_factory=Records)
    register: Register = field(default_factory=Register)
    rejections: Rejections = field(default_factory=lambda: Rejections({}, {}))


class Federation:
    """Both transports drive this. It parts telemetry from what the coordinator may see."""

    def __init__(
        self,
        setup: Setup,
        estimator: Estimator,
        clock: Callable[[], float],
        state: RunState | None = None,
        store: Callable[[RunState], None] = lambda state: None,
        prior: Clusters | None = None,
        run: Runner = at_once,
        on_round: RoundObserver | None = None,
    ) -> None:
        self.setup = setup
        self.state = state = state or RunState()
        self.welcome = setup.welcome(state.run)
        self._clock, self._store, self._on_round = clock, store, on_round
        self.register = state.register
        self.tallies = Tallies(clock(), clock(), state.rejections.by_kind.copy())
        self.last_round: RoundClosed | None = None
        self.coordinator = Coordinator(
            setup, estimator, state.rejections, clock(), state.records.stages, prior, run
        )

    @property
    def due(self) -> float:
        return self.coordinator.due

    @property
    def over(self) -> bool:
        return self.coordinator.over

    @property
    def mid_round(self) -> bool:
        return self.coordinator.mid_round

    def authorise(self, join: Join, certified_name: str | None) -> None:
        self.register.admit(join, certified_name, self.setup)

    def reject(self, name: str | None, error: PeerError) -> None:
        self.coordinator.reject(name, error)

    def join(self, name: str) -> None:
        self.state.records.client(name)
        self.coordinator.join(name, self._clock())

    def leave(self, name: str) -> None:
        self.coordinator.leave(name, self._clock())

    def receive(self, name: str, message: ClientMessage) -> None:
        if isinstance(message, Telemetry):
            last = (record := self.state.records.client(name)).latest
            self.state.records.add_telemetry(name, message)
            if record.latest is message:
                self.tallies.add_telemetry(last, message)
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
            elif isinstance(event, RoundClosed):
                self.last_round = event
                if self._on_round is not None:
                    self._on_round(self.setup, self.state.records, event)
                self.tallies.add_round(self.state.records.round_seconds[-1], self._clock())
            elif isinstance(event, StageClosed):
                self.store()

    def store(self) -> None:
        self._store(self.state)
        self.tallies.add_save(self._clock())

    def snapshot(self) -> Snapshot:
        """Clusters and suspicions are those of the last stage that has closed."""
        records, coordinator = self.state.records.copy(), self.coordinator
        nothing, closed = Clusters.none(self.setup.dimensions), self.last_round
        last = records.stages[-1] if records.stages else StageClosed(-1, nothing, {}, {}, 0, [])
        asked, reports = (
            (closed.asked, closed.updates) if closed and records.stages else (nothing, {})
        )
        members = {
            name: Member(
                report=reports.get(name), suspicion=last.suspicion.get(name), telemetry=own.latest
            )
            for name, own in records.clients.items()
        }
        connected = frozenset(coordinator.attendance.connected)
        return Snapshot(
            self.setup,
            members,
            Consensus(last.clusters, last.assignment, last.unlike),
            asked,
            self.register.copy(),
            self.state.rejections.copy(),
            self._clock(),
            phase=coordinator.phase,
            round=coordinator.round,
            records=records,
            connected=connected,
            silent=connected & coordinator.attendance.silent,
            tallies=deepcopy(self.tallies),
        )

    def summary(self) -> dict[str, Any]:
        return Summariser()(self.snapshot())
