"""Simulated clients: plants, their learner and any attackers, behind the protocol's messages."""

import math
from collections.abc import Sequence
from copy import copy, deepcopy
from dataclasses import replace
from functools import partial

import numpy as np

from fleetlqr.errors import PeerError, RunError
from fleetlqr.maths.randomness import Purpose, stream
from fleetlqr.maths.stacks import picked
from fleetlqr.protocol.conditions import Mode
from fleetlqr.protocol.messages import (
    Broadcast,
    ClientMessage,
    Finish,
    Plan,
    Telemetry,
    Update,
    Welcome,
)
from fleetlqr.protocol.schedule import (
    epoch_of,
    report_interval,
    stage_length,
    steps_ahead,
    steps_left,
)
from fleetlqr.scenario.keys import Scenario
from fleetlqr.truth.fleet import Fleet, Member, Truth
from fleetlqr_client.attacks import Attack
from fleetlqr_client.attacks.attacker import Attacker
from fleetlqr_client.attacks.view import view_of
from fleetlqr_client.learning.learner import Learner
from fleetlqr_client.learning.policy import Advice, Proposal, Situation, Task
from fleetlqr_client.simulation.dynamics import Plants
from fleetlqr_client.simulation.scoring import Evaluation
from fleetlqr_client.supervision.trials import Trials
from fleetlqr_client.tuning import DEFAULT_TUNING, Tuning


class SimulatedClients:
    """A stack of clients in lockstep: the whole fleet in the simulator, or those of one process.

    A repeated message gets the same answer again, which is what lets a run resume exactly.
    """

    def __init__(
        self,
        scenario: Scenario,
        members: Sequence[Member],
        welcome: Welcome,
        attack: Attack | str | None = None,
        tuning: Tuning = DEFAULT_TUNING,
    ) -> None:
        self._scenario, self._fleet = scenario, (fleet := Fleet(scenario))
        self._attackers = {
            m: Attacker(scenario.adversary, attack) for m in members if m.adversarial
        }
        self._take(members, truth := fleet.truth(members))
        rngs = [stream(scenario.seed, Purpose.NOISE, member.key) for member in members]
        self.plants = Plants(truth.models, fleet.noise, rngs)
        self.learner = Learner(Task(fleet.Q, fleet.R, truth.K0, tuning=tuning), welcome)
        self.trials = [Trials.first(tuning) for _ in members]
        self.mode = Mode.LEARN

    def _take(self, members: Sequence[Member], truth: Truth) -> None:
        self._members, self._truth = members, truth
        self._evaluation = Evaluation(self._fleet, truth)
        self._honest_by_cluster: dict[int, list[int]] = {}
        for index, member in enumerate(members if self._scenario.adversary.omniscient else ()):
            if not member.adversarial:
                self._honest_by_cluster.setdefault(member.cluster, []).append(index)

    def part(self, places: list[int]) -> "SimulatedClients":
        """These clients, to go on by themselves. They take their streams of noise with them."""
        part = copy(self)
        part._take([self._members[place] for place in places], picked(self._truth, places))
        rngs = [self.plants.rngs[place] for place in places]
        part.plants = Plants(part._truth.models, self._fleet.noise, rngs)
        part.plants.state, part.learner = self.plants.state[places], self.learner.part(places)
        part.plants.before = self.plants.before[places]
        part.trials = [self.trials[place] for place in places]
        return part

    def follow(self, messages: Sequence[Plan | Finish]) -> list[list[ClientMessage]]:
        """Take one message per client, play up to its stage, and give each client's answers.

        In a standing fleet every plan is new, and is played up to the next report.
        """
        conversation = self.learner.conversation
        played, advice, welcome = (
            conversation.stage,
            conversation.hear(messages),
            conversation.welcome,
        )
        if welcome.standing:
            steps = report_interval(samples := self.learner.data.sums.samples.min())
            self._play(advice, steps, steps_ahead(samples))
        else:
            # A client that comes late plays the stages that it missed, with the models of today.
            for stage in range(played + 1, advice.stage + 1):
                steps = stage_length(ends := welcome.stage_ends, stage)
                self._play(replace(advice, stage=stage), steps, steps_left(ends, stage, steps))
        final = welcome.standing or isinstance(messages[0], Finish)
        return conversation.reports(self._telemetry(final=final), self.answer)

    def _play(self, advice: Advice, steps: int, remaining: int) -> None:
        learner, trials = self.learner, self.trials
        if self.mode is Mode.LEARN:
            learner.plan(advice, Situation.of(trials, steps or 1, remaining))
        kept = learner.proposal
        if self.mode is Mode.FREEZE:
            learner.proposal = replace(kept, dither=np.zeros_like(kept.dither))
        elif self.mode is Mode.BASELINE:  # these steps leave the gain and its trials as they are
            learner.proposal, trials = Proposal.initial(learner.task), deepcopy(trials)
        if steps:
            try:
                self.plants.play(learner, trials, steps)
            except OverflowError as error:
                raise RunError(str(error)) from None
        if self.mode is Mode.BASELINE:
            learner.proposal = kept

    def answer(self, broadcast: Broadcast) -> list[Update]:
        if broadcast.stage != (stage := self.learner.conversation.stage):
            raise PeerError("stale", f"a round of stage {broadcast.stage} came in {stage}")
        scenario, updates = self._scenario, self.learner.updates(broadcast)
        # A standing fleet has no stages, but its plants' steps still fall into epochs.
        epoch = epoch_of(round(self.learner.data.sums.samples[0]), scenario.schedule.first_epoch)
        lying = epoch >= (scenario.adversary.start_epoch or 1)
        for index, member in enumerate(self._members):
            keys = member.key, broadcast.stage, broadcast.round
            if member.adversarial and lying:
                make_rng = partial(stream, scenario.seed, Purpose.ATTACK, *keys)
                peers = self._honest_by_cluster.get(member.cluster)
                view = view_of(self.learner, index, updates[index], broadcast, make_rng, peers)
                updates[index] = self._attackers[member].lie(view, epoch)
            elif not self._takes_part(keys):
                updates[index] = Update.abstention(broadcast.stage, broadcast.round)
        return updates

    def _takes_part(self, keys: tuple[int, ...]) -> bool:
        seed, share = self._scenario.seed, self._scenario.network.participation
        return share is None or stream(seed, Purpose.PARTICIPATION, *keys).random() < share

    def _telemetry(self, *, final: bool) -> list[Telemetry]:
        proposal, sums = self.learner.proposal, self.learner.data.sums
        shares = np.array([trials.authority.share for trials in self.trials])
        gains = proposal.played(self.learner.task.K0, shares * (self.mode is not Mode.BASELINE))
        regret = self._evaluation.regret(sums).tolist()
        plain = self._evaluation.plain_regret(sums).tolist()
        ratios = self._evaluation.cost_ratio(gains).tolist() if final else None
        return [
            Telemetry(
                stage=self.learner.conversation.stage,
                fallbacks=self.trials[index].fallbacks + int(proposal.aborted[index]),
                model=None
                if math.isnan(proposal.estimate[index, 0, 0])
                else proposal.estimate[index],
                gain=gains[index],
                regret=regret[index],
                plain_regret=plain[index],
                cost_ratio=None if ratios is None else ratios[index],
                honest=not member.adversarial,
                attack=self._attackers[member].label if member.adversarial else None,
                mode=self.mode,
                true_cluster=member.cluster,
                true_model=self._truth.models[index],
            )
            for index, member in enumerate(self._members)
        ]
