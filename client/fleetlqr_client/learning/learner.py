"""The learner: a socket-free state machine for a stack of plants (one, on a real client)."""

from collections.abc import Callable, Sequence

import numpy as np

from fleetlqr.errors import PeerError
from fleetlqr.maths.arrays import Array
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr.protocol.messages import Broadcast, Clusters, Finish, Plan, Update, Welcome
from fleetlqr_client.learning.algorithm1 import PaperPolicy, ReplPolicy
from fleetlqr_client.learning.control import Advice, Control, Policy, Task
from fleetlqr_client.learning.planning.planner import PlusPolicy
from fleetlqr_client.learning.vetting import check_instruction, check_models, check_welcome

POLICIES: dict[str, Callable[[Task, Welcome], Policy]] = {
    "rcsi": PaperPolicy,
    "rcsi-plus": PlusPolicy,
    "repl": ReplPolicy,
}


class Learner:
    def __init__(self, task: Task, welcome: Welcome) -> None:
        check_welcome(welcome, POLICIES)
        self.task = task
        self.welcome = welcome
        self.policy = POLICIES[welcome.policy](task, welcome)
        self.control = Control.initial(task)
        self.sums = Sums.empty(len(task.K0), task.dimensions)
        self.clusters = Clusters.none(task.dimensions)  # the last that were heard of
        self.stage = -1  # the last that was announced
        self._fit: Fit | None = None

    @property
    def fit(self) -> Fit:
        if self._fit is None or self._fit.sums is not self.sums:
            self._fit = Fit(self.sums)
        return self._fit

    def advice(self, messages: Sequence[Plan | Finish]) -> Advice:
        """Check one message per plant. All are from one moment, and so share their models."""
        first, stages = messages[0], len(self.welcome.stage_ends)
        for message in set(messages):
            check_instruction(message, stages)
        stage = first.stage if isinstance(first, Plan) else stages
        if stage < self.stage:
            raise PeerError("stale", f"stage {stage} is over; this is stage {self.stage}")
        self.stage, self.clusters = stage, first.clusters
        return Advice(
            stage,
            first.clusters,
            np.array([-1 if message.cluster is None else message.cluster for message in messages]),
            np.array([m.exploration if isinstance(m, Plan) else None for m in messages], float),
        )

    def adopt(self, advice: Advice) -> None:
        self.control = self.policy.revise(self.control, self.fit, advice)

    def record(self, transitions: Sums) -> None:
        self.sums += transitions

    def trip(self, which: Array) -> None:
        """The guard has tripped for the plants marked in `which`."""
        keep_exploring = self.policy.explores_in_fallback
        self.control = self.control.fall_back(which, self.task.K0, keep_exploring=keep_exploring)

    def updates(self, broadcast: Broadcast) -> list[Update]:
        check_models(broadcast.models)
        counts = self.sums.samples.tolist()
        if not all(counts):
            raise PeerError("early", "a round began before any data was collected")
        fit, models = self.fit, broadcast.models
        residuals = fit.residuals(models)
        gradients = fit.gradient(models.take(residuals.argmin(1), 0)) if len(models) else fit.model
        shares = self.policy.shares_information
        return [
            Update(
                broadcast.stage,
                broadcast.round,
                samples,
                residuals[plant],
                gradients[plant],
                self.sums.gram[plant] if shares else None,
                fit.noise[plant] if shares else None,
            )
            for plant, samples in enumerate(counts)
        ]
