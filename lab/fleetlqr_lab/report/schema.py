"""Reading summary.json. Only a client's name and the lists of runs and clients are required."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError, model_validator
from pydantic.functional_validators import PlainValidator

from fleetlqr.maths.arrays import Array
from fleetlqr.storage.run_folder import damaged, read_document
from fleetlqr_client.offline.law import Law

Matrix = list[list[float]]
_Count = Annotated[int, Field(ge=0, lt=2**96)]
_Period = Annotated[float, Field(gt=0)]


class _Part(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)


class HeldOut(_Part):
    horizon: _Count
    measured: Matrix  # a list for each state
    predicted: Matrix


class Design(_Part):
    period: _Period | None = None
    A: Matrix
    B: Matrix
    C: Matrix
    time_constants: list[float | None] = []
    dead_time: list[float] = []
    steady_gain: list[list[float | None]] | None = None
    note: str | None = None

    def matrices(self, states: int, inputs: int) -> tuple[Array, Array, Array]:
        """A, the inputs' columns of B, and C."""
        size, B = len(self.A), [row[:inputs] for row in self.B]
        if not states or not inputs:
            raise ValueError("the plant has no states or no inputs")
        A, C = shaped("A", self.A, (size, size)), shaped("C", self.C, (states, size))
        return A, shaped("B", B, (size, inputs)), C


class _StoredLaw(_Part):
    model_config = ConfigDict(extra="allow")

    period: _Period | None
    states: Annotated[list[str], Field(min_length=1)]
    inputs: Annotated[list[str], Field(min_length=1)]
    disturbances: list[str]
    input_gain: list[Matrix]


def _law(stored: object) -> Law:
    found = dict(_StoredLaw.model_validate(stored))
    names = {key: found[key] for key in ("states", "inputs", "disturbances")}
    n, m, k, lags = *map(len, names.values()), len(found["input_gain"])
    shapes = {
        "operating_state": (n,),
        "operating_input": (m,),
        "operating_disturbance": (k,),
        "measured_gain": (1 + lags, m, n),
        "input_gain": (lags, m, m),
        "disturbance_gain": (1 + lags, m, k),
        "setpoint_gain": (m, n),
        "input_limits": (2, m),
    }
    found |= {key: shaped(key, found.get(key), shape) for key, shape in shapes.items()}
    if np.greater(*found["input_limits"]).any():
        raise ValueError("input_limits has a lowest value above the highest")
    return Law(found["period"], **names, **{key: found[key] for key in shapes})


def shaped(name: str, value: object, shape: tuple[int, ...]) -> Array:
    with suppress(ValueError):  # ragged lists
        array = np.array(value)
        fits = array.shape == shape or (0 in shape and not array.size)
        if fits and array.dtype.kind in "if" and np.isfinite(array).all():
            return array.astype(float).reshape(shape)
    raise ValueError(f"{name} must be {' by '.join(map(str, shape))} finite numbers")


class Client(_Part):
    model_config = ConfigDict(extra="allow")

    name: str
    cluster: int | None = None
    true_cluster: int | None = None
    honest: bool | None = None
    suspicion: float | None = None
    unlike: float | None = None
    activity: str | None = None
    troubles: list[str] | None = None
    k0_cost: float | None = None
    cost: float | None = None
    regret: float | None = None
    cost_ratio: float | None = None
    fallbacks: _Count | None = None
    rejected: _Count | None = None
    cluster_by_epoch: list[int | None] | None = None
    A: Matrix | None = None
    B: Matrix | None = None
    K: Matrix | None = None
    # Those of a recorded log:
    state: list[str] | None = None
    input: list[str] | None = None
    rows: Annotated[int, Field(ge=0, lt=2**63)] | None = None
    period: _Period | None = None
    no_gain: str | None = None
    law: Annotated[Law, PlainValidator(_law)] | None = None
    design: Design | None = None
    file: str | None = None
    operating_state: list[float] | None = None
    operating_input: list[float] | None = None
    gain_margin: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    delay_margin: float | None = None
    held_out: HeldOut | None = None
    warnings: list[str] | None = None


class Cluster(_Part):
    A: Matrix | None = None
    B: Matrix | None = None
    prior: dict[str, Any] | None = None


class History(_Part):
    step: list[Annotated[_Count, Field(ge=1)]] = []
    regret: list[float | None] = []
    error: list[float | None] = []
    misclassified: list[float | None] = []
    fallbacks: list[float | None] = []

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        for name, values in self:
            if len(values) not in (0, len(self.step)):
                raise ValueError(f"{name} has {len(values)} entries for {len(self.step)} steps")
        return self


class Skipped(_Part):
    file: str
    cause: str


class Run(_Part):
    seed: int | None = None
    finished: bool | None = None
    as_of: str | None = None
    regret: float | None = None
    cost_ratio: float | None = None
    measured_ratio: float | None = None
    misclassified: float | None = None
    round_ms: float | None = None
    fallbacks: _Count | None = None
    rejected: dict[str, _Count] | None = None
    clusters: list[Cluster] | None = None
    history: History | None = None
    warnings: list[str] = []
    skipped: list[Skipped] = []
    clients: list[Client]


class Summary(_Part):
    scenario: dict[str, JsonValue] = {}
    runs: Annotated[list[Run], Field(min_length=1)]


def read_summary(folder: Path) -> Summary:
    try:
        return Summary.model_validate(read_document(folder))
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise damaged(folder, f"at {place!r:.80}: {first['msg']}") from None
