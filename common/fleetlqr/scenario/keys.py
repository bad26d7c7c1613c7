"""The scenario's keys, with their types, ranges, defaults and meanings."""

import operator
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from fleetlqr.protocol import limits

Matrix = list[list[float]]
_Size = Annotated[float, Field(ge=0, le=1e30)]
_Positive = Annotated[float, Field(gt=0, le=1e30)]
_Seconds = Annotated[float, Field(ge=0, le=1e7)]
_Count = Annotated[int, Field(ge=1, le=limits.CLIENTS)]
_Minority = Annotated[float, Field(ge=0, lt=0.5)]
# A shell strips the quotes from "true", and TOML then reads a bool.
_QUOTED = BeforeValidator(lambda value: "true" if value is True else value)


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class ClusterTable(_Section):
    A: Matrix
    """The nominal A."""
    B: Matrix
    """The nominal B."""
    K0: Matrix | None = None
    """The gain that its plants start with. Unset: the LQR gain for 100 · R."""
    count: _Count | None = None
    """Its number of plants. Unset: `fleet.per_cluster`."""
    directions: list[Matrix] | None = None
    """Matrices shaped like [A B]. Each plant adds each, times its own draw from −1 to 1."""


class FleetSection(_Section):
    plants: str | None = None
    """`unicycle` (if unset; 3 kinds), `cartpole` (5 unstable kinds) or `chain` (1 kind)."""
    per_cluster: _Count = 20
    """The plants of each kind."""
    heterogeneity: _Size = 0.0
    """The standard deviation of an offset to each entry of each plant's A and B."""
    width: Annotated[float, Field(ge=1, le=1000)] | None = None
    """For built-in `plants`: the ratio over which each physical parameter varies."""
    noise: _Size | list[_Size] = 0.1
    """The standard deviation of the process noise: one number, or one for each state."""
    Q: Matrix | None = None
    """The cost of the state. Unset: the identity."""
    R: Matrix | None = None
    """The cost of the input. Unset: the identity."""
    cluster: list[ClusterTable] = []
    """Kinds of your own, in place of `plants`."""
    states: Annotated[int, Field(ge=1, le=limits.STATES)] | None = None
    """Real plants: the length of the measured state."""
    inputs: Annotated[int, Field(ge=1, le=limits.INPUTS)] | None = None
    """Real plants: the length of the input."""
    disturbances: Annotated[int, Field(ge=0, le=limits.INPUTS)] | None = None
    """Real plants, under rcsi-plus: how many disturbances each measures."""
    lags: Annotated[int, Field(ge=0, le=limits.STATES)] | None = None
    """Real plants: the past steps in the models. Every plant must name the same number."""
    clients: _Count | None = None
    """Real plants: how many to wait for, and what the quorum is a share of."""
    period: _Positive | None = None
    """Real plants: the seconds of a step. One that is over 10% off is refused."""

    @property
    def simulated(self) -> bool:
        return not (self.states or self.inputs or self.clients or self.lags or self.disturbances)


class ScheduleSection(_Section):
    first_epoch: Annotated[int, Field(ge=1, le=limits.HORIZON)] = 50
    """The step at which the first epoch ends. Each later one ends at twice the step."""
    epochs: Annotated[int, Field(ge=1, le=limits.EPOCHS)] = 10
    """How many there are."""
    standing: bool | None = None
    """For `server`: run with no horizon, `exploration` or initial models."""

    @property
    def horizon(self) -> int:
        return self.first_epoch << (self.epochs - 1)


class RcsiTable(_Section):
    first_exploration: _Size | None = None
    """As in [learning], for rcsi alone."""
    warm_start: _Size | None = None
    """As in [learning], for rcsi alone."""


class LearningSection(_Section):
    method: str = "rcsi-plus"
    """Or `rcsi`. In `simulate` also `alone`, `oracle` and `repl`."""
    clusters: Annotated[int, Field(ge=1, le=limits.CLUSTERS)] | Literal["auto"] | None = None
    """A number, or `auto` under rcsi-plus. Unset: a simulated fleet's kinds, or else `auto`.
    rcsi-plus adds spare clusters for plants that fit none of that number."""
    max_adversaries: Annotated[_Minority | Literal["true"], _QUOTED] = 0.3
    """The share of liars to withstand, below 0.5. `true`: that of the most attacked cluster."""
    aggregator: str | None = None
    """A rule, or your own. Unset: rcsi's trimmed mean, or rcsi-plus's own filter."""
    pre_aggregator: str | None = None
    """`nnm`, `bucketing` or your own, applied before the rule."""
    first_exploration: _Size | None = None
    """σ in the first epoch. It wins over `exploration`."""
    exploration: Annotated[list[_Size], Field(min_length=1)] | None = None
    """σ by epoch; the last repeats. A `Controller` under rcsi-plus may explore less."""
    warm_start: _Size | None = None
    """Simulated fleets: start from the nominal models, off by this Frobenius distance."""
    initial_models: Annotated[list[Matrix], Field(max_length=limits.CLUSTERS)] | None = None
    """Matrices [A B] for the server to start from."""
    step_size: Annotated[float, Field(gt=0, lt=2)] = 1.0
    """rcsi: η, below 2."""
    rounds: Annotated[int, Field(ge=1, le=limits.ROUNDS)] = 20
    """rcsi: the most rounds in an epoch."""
    tolerance: _Size = 1e-6
    """rcsi: rounds stop once no model moves by more than this share of its norm."""
    state_bound: _Positive = 25.0
    """rcsi: fall back to K0 when ‖x‖² reaches the square of this, times log T."""
    gain_bound: _Positive = 15.0
    """rcsi: fall back to K0 when ‖K‖ reaches this."""
    rcsi: RcsiTable | None = None
    """Keys that only rcsi takes, so that one file serves both methods. [learning] wins."""

    def for_method(self) -> "LearningSection":
        """Under rcsi, its own table fills in the keys that are not set here."""
        if self.method != "rcsi" or self.rcsi is None:
            return self
        return self.model_copy(update={k: v for k, v in self.rcsi if getattr(self, k) is None})


class AdversarySection(_Section):
    fraction: Annotated[float, Field(ge=0, le=1)] = 0.0
    """This share of each cluster, rounded down, lies. They are its last plants."""
    count: Annotated[int, Field(ge=0, le=limits.CLIENTS)] | None = None
    """In place of `fraction`: the number of liars in each attacked cluster."""
    clusters: list[Annotated[int, Field(ge=0)]] | None = None
    """The clusters that are attacked, counted from 0. Unset: all."""
    start_epoch: Annotated[int, Field(ge=1, le=limits.EPOCHS)] | None = None
    """The first epoch in which they lie."""
    attack: str = "blend"
    """A built-in attack, or your own."""
    strength: Annotated[float, Field(ge=-1e30, le=1e30)] | None = None
    """Unset: the attack's own."""
    omniscient: bool = False
    """In `simulate`: attackers see the honest fits."""


class NetworkSection(_Section):
    quorum: Annotated[float, Field(gt=0, le=1)] = 0.5
    """The share of the head count whose valid updates a round needs."""
    participation: Annotated[float, Field(gt=0, le=1)] | None = None
    """Simulated plants: the chance that an honest one answers a round. Unset: 1."""
    deadline: Annotated[_Seconds, Field(gt=0)] = 10.0
    """The seconds for which a round waits for a client."""
    patience: Annotated[_Seconds, Field(gt=0)] = 60.0
    """The seconds to wait for missing clients: at a start, or with the quorum lost."""
    step_seconds: _Seconds | None = None
    """The longest that a step may take. Unset: 0.001 if simulated, else 2 periods, or 1."""
    gather: _Seconds = 0.0
    """The seconds to wait for further clients, once all have joined."""
    pause: _Seconds = 0.0
    """The least seconds of a stage, to slow a simulated run down for watching."""
    max_clients: _Count = limits.CLIENTS
    """Names beyond this many are refused."""
    keep_days: _Positive | None = None
    """Standing fleets: the days in service for which a report or absentee is kept. Unset: 90."""


class Scenario(_Section):
    """A fleet, a schedule and a way to learn. Build one with `load_scenario`."""

    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """It fixes the plants, their noise, the attackers and the server's choices."""
    fleet: FleetSection = FleetSection()
    schedule: ScheduleSection = ScheduleSection()
    learning: LearningSection = LearningSection()
    adversary: AdversarySection = AdversarySection()
    network: NetworkSection = NetworkSection()

    def as_dict(self) -> dict[str, Any]:
        """Every key that is set or has a default, by section."""
        return self.model_dump(exclude_none=True)

    def with_seed(self, seed: int) -> "Scenario":
        """The same scenario with another seed.

        Parameters
        ----------
        seed
            The new one.
        """
        return self.model_copy(update={"seed": operator.index(seed)})
