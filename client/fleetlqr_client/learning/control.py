"""What a method decides on the client, and what it decides from. Axis 0 counts plants."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr.maths.regression import Fit
from fleetlqr.protocol.messages import Clusters, Dimensions


@dataclass(frozen=True)
class Task:
    """All that a client knows before it has data. Q and R are shared by the stack."""

    Q: Array
    R: Array
    K0: Array

    @property
    def dimensions(self) -> Dimensions:
        return Dimensions(len(self.Q), len(self.R))


@dataclass(frozen=True)
class Control:
    """Play u = gain · x + dither · g, with g standard normal, until xᵀ · guard · x reaches 1."""

    gain: Array
    dither: Array
    guard: Array
    estimate: Array  # the model [A B] behind the gain; NaN until there is one
    fallen: Array  # whether K0 is in force because a bound tripped
    fallbacks: Array  # how often that has happened

    @staticmethod
    def initial(task: Task) -> "Control":
        plants, inputs, states = task.K0.shape
        return Control(
            gain=task.K0.copy(),
            dither=np.zeros((plants, inputs, inputs)),
            guard=np.zeros((plants, states, states)),
            estimate=np.full((plants, states, states + inputs), np.nan),
            fallen=np.zeros(plants, dtype=bool),
            fallbacks=np.zeros(plants, dtype=np.int64),
        )

    def fall_back(self, which: Array, K0: Array, *, keep_exploring: bool) -> "Control":
        """Put the plants marked in `which` under K0, unguarded."""
        matrices = which[:, None, None]
        return replace(
            self,
            gain=np.where(matrices, K0, self.gain),
            dither=self.dither if keep_exploring else np.where(matrices, 0.0, self.dither),
            guard=np.where(matrices, 0.0, self.guard),
            fallen=self.fallen | which,
            fallbacks=self.fallbacks + (which & ~self.fallen),
        )


@dataclass(frozen=True)
class Advice:
    """The server's word at the start of a stage, or after the last one."""

    stage: int
    clusters: Clusters
    cluster: Array  # -1 where the server has assigned none
    exploration: Array  # NaN where the client is to choose


class Policy(Protocol):
    shares_information: bool  # whether updates carry the Gram matrix and the noise
    explores_in_fallback: bool

    def revise(self, control: Control, fit: Fit, advice: Advice) -> Control: ...
