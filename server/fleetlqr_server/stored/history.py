"""What a run leaves behind for its summary. The coordinator never reads any of it."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fleetlqr.protocol.messages import Broadcast, Telemetry, in_range
from fleetlqr_server.rounds.events import Event, RoundClosed, Send, StageClosed


class Point(NamedTuple):
    """A client at the end of a stage; `error` is that of the estimate in force during it."""

    regret: float | None
    error: float | None
    fallbacks: int


@dataclass
class ClientRecord:
    points: dict[int, Point] = field(default_factory=dict)
    latest: Telemetry | None = None


@dataclass
class Records:
    stages: list[StageClosed] = field(default_factory=list)
    clients: dict[str, ClientRecord] = field(default_factory=dict)
    round_seconds: list[float] = field(default_factory=list)
    _broadcast: tuple[tuple[int, int], float] = ((-1, -1), 0.0)

    def copy(self) -> "Records":
        """One that another thread may read while this one changes."""
        clients = {name: replace(c, points=dict(c.points)) for name, c in self.clients.items()}
        return Records(list(self.stages), clients, list(self.round_seconds))

    def client(self, name: str) -> ClientRecord:
        if name not in self.clients:
            self.clients[name] = ClientRecord()
        return self.clients[name]

    def add_telemetry(self, name: str, telemetry: Telemetry) -> None:
        """Telemetry for a stage that has not opened is dropped, which bounds what is kept."""
        if telemetry.stage > len(self.stages):
            return
        record, error = self.client(name), None
        model, truth = telemetry.model, telemetry.true_model
        if model is not None and truth is not None and in_range(model) and in_range(truth):
            error = float(np.linalg.norm(model - truth))
        record.points[telemetry.stage] = Point(known(telemetry.regret), error, telemetry.fallbacks)
        if record.latest is None or record.latest.stage <= telemetry.stage:
            record.latest = telemetry

    def add_event(self, event: Event, now: float) -> None:
        match event:
            case Send(message=Broadcast() as message):
                if (moment := (message.stage, message.round)) != self._broadcast[0]:
                    self._broadcast = moment, now
            case RoundClosed():
                self.round_seconds.append(now - self._broadcast[1])
            case StageClosed():
                self.stages.append(event)


def known(value: float | None) -> float | None:
    """None for anything that strict JSON, or a sum over clients, could not hold."""
    return value if value is not None and abs(value) < 1e300 else None
