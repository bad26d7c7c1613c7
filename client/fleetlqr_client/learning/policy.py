"""What a method proposes on the client, and what it decides from. Axis 0 counts plants."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr.protocol.messages import Clusters
from fleetlqr_client.supervision.trials import Trials
from fleetlqr_client.tuning import DEFAULT_TUNING, Tuning


@dataclass(frozen=True)
class Task:
    """All that a client knows before it has data, in terms of the measured state x.

    Only K0 differs within the stack. It is zero where the user gave none.
    """

    Q: Array
    R: Array
    K0: Array
    lags: int = 0
    disturbances: int = 0
    max_dither: Array | float = np.inf  # by input
    tuning: Tuning = DEFAULT_TUNING

    @property
    def dimensions(self) -> Dimensions:
        """Of the model, to which measured disturbances are further inputs, after the others."""
        return Dimensions(len(self.Q), len(self.R) + self.disturbances, self.lags)

    @property
    def lagged_K0(self) -> Array:
        return np.pad(self.K0, ((0, 0), (0, 0), (0, self.dimensions.size - len(self.Q))))

    def commanded(self, lags: int) -> Array:
        """The entries of z that a model with these lags and no disturbances keeps."""
        dimensions = self.dimensions
        others = [dimensions.columns_of_input(n) for n in range(len(self.R), dimensions.inputs)]
        kept = dimensions.within(lags)
        return np.asarray(kept[~np.isin(kept, others)])


@dataclass(frozen=True)
class Proposal:
    """Where `learnt`, aim for the input ū + gain · (s − s̄); elsewhere leave the baseline as it is.
    Either way add dither · g, with g standard normal.

    For a setpoint r and disturbances d, the steady state is z̄ = aim · [r; d; 1], and holds s̄ and ū.
    """

    gain: Array  # K0 where nothing is learnt
    aim: Array
    dither: Array
    estimate: Array  # the latest model Θ; NaN until there is one
    learnt: Array
    optimal: Array  # whether the gain is the best for that model
    pooled: Array  # whether that model rests on the fleet's
    aborted: Array  # whether the paper's method has fallen back for good

    def played(self, K0: Array, shares: Array) -> Array:
        """The total gain, where these `shares` of its departure from K0 are played."""
        gain: Array = shares[:, None, None] * self.gain + (1 - shares)[:, None, None] * K0
        return gain

    @staticmethod
    def initial(task: Task) -> "Proposal":
        plants, dimensions, inputs = len(task.K0), task.dimensions, len(task.R)
        picks = np.eye(dimensions.states + task.disturbances + 1)[:-1]
        setpoint, disturbance = np.split(picks, [dimensions.states])
        aim = dimensions.at_rest(setpoint, np.pad(disturbance, ((inputs, 0), (0, 0))))
        return Proposal(
            gain=task.lagged_K0,
            aim=np.tile(aim, (plants, 1, 1)),
            dither=np.zeros((plants, inputs, inputs)),
            estimate=np.full((plants, *dimensions.model), np.nan),
            learnt=np.zeros(plants, dtype=bool),
            optimal=np.zeros(plants, dtype=bool),
            pooled=np.zeros(plants, dtype=bool),
            aborted=np.zeros(plants, dtype=bool),
        )


@dataclass(frozen=True)
class Advice:
    """The server's word at the start of a stage, or after the last one."""

    stage: int
    clusters: Clusters
    cluster: Array  # -1 where the server has assigned none
    exploration: Array  # NaN where the client is to choose
    binding: bool = True  # whether that level may exceed the client's own, as in a simulation


@dataclass(frozen=True)
class Situation:
    """How long a proposal will serve, and what the supervisor has measured so far."""

    steps: int
    remaining: int  # in the run, those included; 0 once it is over
    baseline_cost: Array  # the most that it may be; zero until it is known
    baseline_effort: Array  # the part of its cost that is the input's
    ahead: Array  # whether the last proposals have measured well
    own_baseline: bool = False  # whether that is the user's controller, in the place of K0

    @staticmethod
    def of(
        plants: Sequence[Trials], steps: int, remaining: int, *, own_baseline: bool = False
    ) -> "Situation":
        costs, efforts = np.transpose(
            [(trials.usual, trials.reference.effort) for trials in plants]
        )
        ahead = np.array([trials.ahead for trials in plants])
        return Situation(steps, remaining, costs, efforts, ahead, own_baseline)


class Policy(Protocol):
    shares_information: bool  # whether updates carry the Gram matrix and the noise

    def fit(self, sums: Sums, inflation: float, loaded: Array) -> Fit: ...

    def revise(
        self, last: Proposal, fit: Fit, advice: Advice, situation: Situation
    ) -> Proposal: ...
