"""What the coordinator asks of whoever drives it, in the order in which it must be done."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from fleetlqr.errors import PeerError
from fleetlqr.protocol.messages import Clusters, ServerMessage, Update
from fleetlqr_server.estimation.interface import Outcome


@dataclass(frozen=True)
class Send:
    names: tuple[str, ...]
    message: ServerMessage


@dataclass(frozen=True)
class Dismiss:
    """End a client's stream."""

    name: str
    cause: PeerError


@dataclass(frozen=True)
class Notice:
    text: str


@dataclass(frozen=True)
class RoundClosed:
    """The updates that answered the last broadcast have been aggregated."""

    number: int  # counted from 1 over the whole run
    asked: Clusters  # whose models that broadcast held
    updates: dict[str, Update]
    outcome: Outcome  # in the order of their sorted names


@dataclass(frozen=True)
class StageClosed:
    """All that a coordinator needs to carry on after this stage. Store it before sending more."""

    stage: int
    clusters: Clusters
    assignment: dict[str, int]
    suspicion: dict[str, float]
    rounds: int  # how many were aggregated
    present: list[str]  # whom to wait for after a restart
    unlike: dict[str, float] = field(default_factory=dict)


Event: TypeAlias = Send | Notice | RoundClosed | StageClosed


# Runs a job, now or later, and passes on its result.
Runner: TypeAlias = Callable[[Callable[[], Any], Callable[[Any], None]], None]


def at_once(job: Callable[[], Any], then: Callable[[Any], None]) -> None:
    then(job())
