"""What a method decides on the client, and what it decides from. Axis 0 counts plants."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fleetlqr.maths.arrays import Array
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr.protocol.messages import Clusters
from fleetlqr_client.learning.safety.ledger import BASELINE, TRIAL, Ledger

# A plant that is far out through no fault of the gain is allowed this multiple of its level.
MARGIN = 4.0


@dataclass(frozen=True)
class Task:
    """All that a client knows before it has data, in terms of the measured state x.

    Only K0 differs within the stack.
    """

    Q: Array
    R: Array
    K0: Array
    lags: int = 0
    max_dither: Array | float = np.inf  # by input
    room: Array | float = np.inf  # by state, from the operating point to the nearer limit

    @property
    def dimensions(self) -> Dimensions:
        return Dimensions(len(self.Q), len(self.R), self.lags)

    def lagged(self, lags: int) -> "Task":
        """The same task in terms of the lagged state s, whose past costs nothing."""
        if not lags:
            return replace(self, lags=0)
        past = (0, lags * (len(self.Q) + len(self.R)))
        K0 = np.pad(self.K0, ((0, 0), (0, 0), past))
        return replace(self, Q=np.pad(self.Q, past), K0=K0, lags=0)


@dataclass(frozen=True)
class Control:
    """Play u = ū + gain · (s − s̄) + dither · g, with g standard normal, while the level
    (s − s̄)ᵀ · guard · (s − s̄) stays below 1. For a setpoint r, [s̄; ū] = aim · [r; 1]."""

    gain: Array
    aim: Array
    dither: Array
    guard: Array
    recovery: Array  # the share of a transient's level that the guard allows after one more step
    estimate: Array  # the model Θ behind the gain; NaN until there is one
    noise: Array  # that model's standard deviation, by state
    account: Array  # of the ledger, under which its steps are entered
    fallen: Array  # whether K0 is in force because a bound tripped
    fallbacks: Array  # how often that has happened

    @staticmethod
    def initial(task: Task) -> "Control":
        plants, dimensions = len(task.K0), task.dimensions
        states, inputs, lags = dimensions
        aim = np.zeros((plants, dimensions.regressors, states + 1))
        aim[:, : states * (lags + 1), :states] = np.tile(np.eye(states), (lags + 1, 1))
        return Control(
            gain=task.lagged(lags).K0.copy(),
            aim=aim,
            dither=np.zeros((plants, inputs, inputs)),
            guard=np.zeros((plants, dimensions.size, dimensions.size)),
            recovery=np.ones(plants),
            estimate=np.full((plants, *dimensions.model), np.nan),
            noise=np.zeros((plants, states)),
            account=np.full(plants, BASELINE),
            fallen=np.zeros(plants, dtype=bool),
            fallbacks=np.zeros(plants, dtype=np.int64),
        )

    @property
    def learnt(self) -> Array:
        """Whether the plan is for a gain other than K0."""
        return np.asarray(self.account == TRIAL)

    def fall_back(self, which: Array, K0: Array) -> "Control":
        """Put the plants marked in `which` under K0, unguarded and without exploring."""
        matrices = which[:, None, None]
        return replace(
            self,
            gain=np.where(matrices, K0, self.gain),
            dither=np.where(matrices, 0.0, self.dither),
            guard=np.where(matrices, 0.0, self.guard),
            fallen=self.fallen | which,
        )


@dataclass(frozen=True)
class Advice:
    """The server's word at the start of a stage, or after the last one."""

    stage: int
    clusters: Clusters
    cluster: Array  # -1 where the server has assigned none
    exploration: Array  # NaN where the client is to choose
    # Whether the stage is played as told, as on simulated plants. A real one takes that level for
    # a wish, and may plan again before the stage ends.
    binding: bool = True


@dataclass(frozen=True)
class Span:
    steps: int  # for which a control is planned
    remaining: int  # in the run, those included; 0 once it is over
    unwatched: int  # at most, between one look at the measurements and the next
    closed: bool = False  # whether learning rests, so that a gain which has never failed stays


class Policy(Protocol):
    shares_information: bool  # whether updates carry the Gram matrix and the noise
    # Whether plants may be other than ideal: rows are screened, and a tripped guard lets go.
    sceptical: bool

    def fit(self, sums: Sums, inflation: float, loaded: Array) -> Fit: ...

    def objects(self, ledger: Ledger, *, closed: bool) -> bool:
        """Whether what has been measured calls for a new plan at once."""

    def revise(
        self, control: Control, fit: Fit, ledger: Ledger, advice: Advice, span: Span
    ) -> Control: ...
