"""What clients and the server say to each other. The .proto file documents each field."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from fleetlqr.maths.arrays import TINY, Array
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol import limits
from fleetlqr.protocol.conditions import Condition, Mode

PROTOCOL = 1


@dataclass(frozen=True, slots=True, eq=False)
class Prior:
    """What turns cluster models into a Gaussian mixture over a member's own dynamics.

    A member of cluster j is its model, plus a standard normal multiple of each of directions[j],
    plus an offset whose row r has covariance noise[r] · (uncertainty[j] + spread).
    `spread` is any covariance, or just its diagonal, which is the form that goes on the wire.
    """

    uncertainty: Array
    spread: Array
    noise: Array
    directions: Array | None = None  # (clusters, rank, x, z); zero beyond a cluster's own rank

    @property
    def spread_matrix(self) -> Array:
        return np.diag(self.spread) if self.spread.ndim == 1 else self.spread

    @property
    def covariance(self) -> Array:
        result: Array = self.uncertainty + self.spread_matrix
        return result

    @property
    def whole_spread(self) -> Array:
        """A diagonal spread that covers the directions too, for a reader that knows none."""
        return self.truncated(0).spread

    def truncated(self, rank: int) -> "Prior":
        """With `rank` directions at most, and each coefficient's loss made up in the spread."""
        if self.directions is None or self.directions.shape[1] <= rank:
            return self
        # A peer's numbers may be anything, and `in_range` judges the result.
        with np.errstate(all="ignore"):
            lost = np.square(self.directions[:, rank:]).sum(axis=1) / (self.noise[:, None] + TINY)
            spread = self.spread + lost.max(axis=(0, 1))
        return replace(self, spread=spread, directions=self.directions[:, :rank] if rank else None)

    def picked(self, places: list[int] | Array) -> "Prior":
        directions = None if self.directions is None else self.directions[places]
        return replace(self, uncertainty=self.uncertainty[places], directions=directions)


def stacked_directions(clusters: Sequence[Array]) -> Array | None:
    """Each cluster's directions, in the form that a `Prior` holds."""
    if not (rank := max(map(len, clusters), default=0)):
        return None
    return np.array([np.pad(own, ((0, rank - len(own)), (0, 0), (0, 0))) for own in clusters])


@dataclass(frozen=True, slots=True, eq=False)
class Clusters:
    models: Array
    members: tuple[int, ...]
    prior: Prior | None = None

    @property
    def in_range(self) -> bool:
        prior = self.prior
        extras = () if prior is None else (prior.uncertainty, prior.whole_spread, prior.noise)
        return all(map(in_range, (self.models, self.directions, *extras)))

    @property
    def directions(self) -> Array:
        """As in the prior, with a rank of zero where that has none."""
        if self.prior is None or self.prior.directions is None:
            return np.zeros((len(self.models), 0, *self.models.shape[1:]))
        return self.prior.directions

    def picked(self, places: list[int]) -> "Clusters":
        prior = self.prior if places else None
        return Clusters(
            self.models[places],
            tuple(self.members[place] for place in places),
            prior and prior.picked(places),
        )

    def joined(self, other: "Clusters | None") -> "Clusters":
        """These, and after them the other's, which come from another fleet or time.

        Each side's spread becomes part of its own clusters' uncertainty.
        """
        if other is None or other.prior is None:
            return self
        if (own := self.prior) is None:
            return other
        louder = (other.prior.noise / (own.noise + TINY)).max()
        uncertainty = np.concatenate([own.covariance, louder * other.prior.covariance])
        kept = slice(limits.CLUSTERS)
        directions = stacked_directions([*self.directions, *other.directions][kept])
        both = Clusters(
            np.concatenate([self.models, other.models])[kept],
            (self.members + other.members)[kept],
            Prior(uncertainty[kept], np.zeros_like(own.spread), own.noise, directions),
        )
        # Liars can drive one side's noise so low that the other's errors would be refused.
        return both if both.in_range else self

    @staticmethod
    def none(dimensions: Dimensions) -> "Clusters":
        return Clusters(np.zeros((0, *dimensions.model)), ())


@dataclass(frozen=True, slots=True)
class Join:
    name: str
    dimensions: Dimensions
    token: bytes
    instance: bytes
    protocol: int = PROTOCOL
    period: float | None = None
    standing: bool = False  # whether it can follow a standing fleet
    obeys: bool = False  # whether it can take a mode


@dataclass(frozen=True, slots=True)
class Welcome:
    run: str
    policy: str
    stage_ends: tuple[int, ...]
    state_bound: float
    gain_bound: float
    lags: int = 0
    standing: bool = False  # then there are no stage ends
    mode: Mode = Mode.LEARN


@dataclass(frozen=True, slots=True)
class SetMode:
    mode: Mode


@dataclass(frozen=True, slots=True, eq=False)
class Plan:
    stage: int
    clusters: Clusters
    cluster: int | None
    exploration: float | None


@dataclass(frozen=True, slots=True, eq=False)
class Finish:
    clusters: Clusters
    cluster: int | None


@dataclass(frozen=True, slots=True)
class Ready:
    stage: int


@dataclass(frozen=True, slots=True, eq=False)
class Broadcast:
    stage: int
    round: int
    models: Array


@dataclass(frozen=True, slots=True, eq=False)
class Update:
    stage: int
    round: int
    samples: int
    residuals: Array
    gradient: Array
    gram: Array | None = None
    noise: Array | None = None
    abstains: bool = False

    @staticmethod
    def abstention(stage: int, round: int) -> "Update":
        """No update, said aloud so that the server need not wait for one."""
        return Update(stage, round, 0, np.zeros(0), np.zeros(0), abstains=True)


@dataclass(frozen=True, slots=True, eq=False)
class Telemetry:
    stage: int
    fallbacks: int
    model: Array | None
    gain: Array | None
    regret: float | None = None
    plain_regret: float | None = None
    cost_ratio: float | None = None
    honest: bool | None = None
    true_cluster: int | None = None
    true_model: Array | None = None
    condition: Condition | None = None
    attack: str | None = None  # only ever text: nothing is loaded by this name
    mode: Mode = Mode.LEARN  # in force


ClientMessage: TypeAlias = Join | Ready | Update | Telemetry
ServerMessage: TypeAlias = Welcome | Plan | Broadcast | Finish | SetMode


def in_range(values: Array) -> bool:
    """Whether all entries are finite and small enough to compute with."""
    return bool(np.vdot(values, values) < limits.MAGNITUDE**2)


def same_period(one: float, other: float) -> bool:
    """Whether two sample periods differ by no more than jitter and rounding explain."""
    return math.isclose(one, other, rel_tol=0.1)


def is_valid_name(name: str) -> bool:
    """Printable text cannot forge a log line or send a terminal escape."""
    return 0 < len(name) <= limits.NAME_LENGTH and name.isprintable() and name == name.strip()
