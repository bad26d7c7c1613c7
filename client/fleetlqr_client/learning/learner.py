"""The learner: a socket-free state machine for a stack of plants (one, on a real client)."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fleetlqr.errors import InputError, PeerError
from fleetlqr.maths.arrays import Array
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr.maths.stacks import picked
from fleetlqr.protocol.messages import Broadcast, Clusters, Finish, Plan, Update, Welcome
from fleetlqr_client.learning.algorithm1 import PaperPolicy, ReplPolicy
from fleetlqr_client.learning.control import MARGIN, Advice, Control, Policy, Span, Task
from fleetlqr_client.learning.planning.planner import PlusPolicy
from fleetlqr_client.learning.safety.ledger import Ledger
from fleetlqr_client.learning.vetting import check_instruction, check_models, check_welcome

POLICIES: dict[str, Callable[[Task, Welcome], Policy]] = {
    "rcsi": PaperPolicy,
    "rcsi-plus": PlusPolicy,
    "repl": ReplPolicy,
}


class Learner:
    def __init__(self, task: Task, welcome: Welcome, prior: Clusters | None = None) -> None:
        check_welcome(welcome, POLICIES)
        self.task = task
        self.welcome, self._prior = welcome, prior
        self.policy = POLICIES[welcome.policy](task, welcome)
        if prior is not None and not self.policy.sceptical:
            raise InputError(f"a prior needs rcsi-plus, and this server runs {welcome.policy}")
        self.control = Control.initial(task)
        plants, dimensions = len(task.K0), task.dimensions
        self.sums = Sums.empty(plants, dimensions)
        self.inflation = 1.0  # for errors that the sums cannot show, from whoever has the rows
        self.ledger = Ledger.empty(plants, dimensions, task.Q, task.R, self.control.aim)
        self.clusters = Clusters.none(dimensions)  # the last that were heard of
        self.offered = self.clusters  # those, and the prior's
        self.stage = -1  # the last that was announced
        self._fitted: tuple[Sums, float, Fit] | None = None

    def part(self, plants: list[int]) -> "Learner":
        """These plants, as a stack that goes on by itself."""
        part = Learner(replace(self.task, K0=self.task.K0[plants]), self.welcome, self._prior)
        part.control, part.sums = picked(self.control, plants), picked(self.sums, plants)
        part.ledger, part.inflation = picked(self.ledger, plants), self.inflation
        part.clusters, part.offered, part.stage = self.clusters, self.offered, self.stage
        return part

    @property
    def fit(self) -> Fit:
        known = self._fitted
        if known is None or known[0] is not self.sums or known[1] != self.inflation:
            fit = self.policy.fit(self.sums, self.inflation, self.ledger.loaded)
            known = self._fitted = self.sums, self.inflation, fit
        return known[2]

    def advice(self, messages: Sequence[Plan | Finish]) -> Advice:
        """Check one message per plant. All are from one moment, and so share their models."""
        first, stages = messages[0], len(self.welcome.stage_ends)
        for message in set(messages):
            check_instruction(message, self.welcome)
        stage = first.stage if isinstance(first, Plan) else stages
        # In a standing fleet the stage only counts the reports on one connection.
        if stage < self.stage and not self.welcome.standing:
            raise PeerError("stale", f"stage {stage} is over; this is stage {self.stage}")
        self.stage, self.clusters = stage, first.clusters
        self.offered = self.clusters.joined(self._prior)
        return Advice(
            stage,
            self.offered,
            np.array([-1 if message.cluster is None else message.cluster for message in messages]),
            np.array([m.exploration if isinstance(m, Plan) else None for m in messages], float),
        )

    def adopt(self, advice: Advice, span: Span) -> None:
        self.control = self.policy.revise(self.control, self.fit, self.ledger, advice, span)

    def excuse(self, states: Array) -> None:
        """A plan begins with the plants at these lagged states, through no fault of its gain."""
        if self.policy.sceptical:
            control = self.control
            error = states - control.aim[:, : states.shape[1], -1]
            level = np.vecdot(np.vecdot(control.guard, error[:, None]), error)
            ceiling = np.clip(MARGIN * level, 1, MARGIN)
            self.control = replace(control, guard=control.guard / ceiling[:, None, None])

    def trip(self, which: Array) -> None:
        """The guard has tripped for the plants marked in `which`, and holds until the next plan."""
        self.count_trips(which)
        self.control = self.control.fall_back(which, self.task.lagged(self.task.lags).K0)

    def count_trips(self, trips: Array) -> None:
        """Under K0 a trip only stops the dither, which is no fallback."""
        trips = trips * (self.control.learnt | (not self.policy.sceptical))
        self.ledger.trips += trips
        self.control = replace(self.control, fallbacks=self.control.fallbacks + trips)

    @property
    def standing_round(self) -> Broadcast:
        """In a standing fleet, a report answers the last plan as if that were a broadcast."""
        return Broadcast(self.stage, 0, self.clusters.models)

    def updates(self, broadcast: Broadcast) -> list[Update]:
        check_models(broadcast.models)
        if self.stage < 0:
            raise PeerError("early", "a round began before any data was collected")
        return updates_of(self.fit, broadcast, information=self.policy.shares_information)


def updates_of(fit: Fit, broadcast: Broadcast, *, information: bool = True) -> list[Update]:
    models = broadcast.models
    residuals = fit.residuals(models)
    gradients = fit.gradient(models.take(residuals.argmin(1), 0)) if len(models) else fit.model
    return [
        Update(
            broadcast.stage,
            broadcast.round,
            # A plant with no usable row yet still answers, so that nobody waits for it.
            max(round(samples), 1),
            residuals[plant],
            gradients[plant],
            fit.gram[plant] if information else None,
            fit.noise[plant] if information else None,
        )
        for plant, samples in enumerate(fit.samples.tolist())
    ]
