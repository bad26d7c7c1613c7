"""Simulated plants that answer a server one by one, but learn as one stack.

A stack costs little more than one plant. It holds for as long as its plants are told alike, and
those that are told otherwise, or nothing, go on as a cohort of their own.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from fleetlqr.protocol.conditions import Mode
from fleetlqr.protocol.messages import (
    Broadcast,
    ClientMessage,
    Finish,
    Plan,
    ServerMessage,
    SetMode,
    Update,
    Welcome,
)
from fleetlqr.scenario.keys import Scenario
from fleetlqr.scenario.loading import differences
from fleetlqr.truth.fleet import Member
from fleetlqr_client.attacks import Attack
from fleetlqr_client.connection.state_file import StateFile
from fleetlqr_client.simulation.lockstep import SimulatedClients


class RemotePlant:
    """While the server is away, simulated time stands still; so an outage changes no result."""

    cohort: "Cohort"  # once it has `begun`

    def __init__(
        self,
        scenario: Scenario,
        member: Member,
        state: Path | None = None,
        attack: Attack | str | None = None,
    ) -> None:
        self.scenario, self.member, self.attack = scenario, member, attack
        self.file = None if state is None else StateFile(state, member.name)
        self.begun = False
        self.mode = Mode.LEARN  # from its next plan on
        self.played = 0.0  # steps, for its last answer to a plan

    def handle(self, message: ServerMessage) -> Sequence[ClientMessage]:
        """Without waiting for its cohort."""
        if isinstance(message, Welcome | SetMode):
            self.mode = message.mode
            if isinstance(message, Welcome) and not self.begun:
                self._restore(Cohort.of([self], message).clients)
            return ()
        if isinstance(message, Broadcast):
            return [self.cohort.answer(self, message)]
        return self.cohort.follow({self: message})[0]

    def _restore(self, client: SimulatedClients) -> None:
        if (file := self.file) is not None and (stored := file.restore(client.learner)) is not None:
            if (own := stored.simulated) is None:
                raise file.refused("belongs to a real plant")
            if changed := differences(own["scenario"], self.scenario):
                raise file.refused(f"belongs to another scenario ({changed})")
            client.learner.conversation.stage, client.trials = stored.stage, [stored.trials]
            client.plants.state = np.array(own["state"])
            client.plants.before = np.array(own.get("before", own["state"]))
            client.plants.rngs[0].bit_generator.state = own["rng"]


class Cohort:
    def __init__(self, plants: Sequence[RemotePlant], clients: SimulatedClients) -> None:
        self.places, self.clients = {plant: place for place, plant in enumerate(plants)}, clients
        self._answered: tuple[object, list[Update]] = None, []
        for plant in plants:
            plant.cohort, plant.begun = self, True

    @staticmethod
    def of(plants: Sequence[RemotePlant], welcome: Welcome) -> "Cohort":
        first, members = plants[0], [plant.member for plant in plants]
        return Cohort(plants, SimulatedClients(first.scenario, members, welcome, first.attack))

    def answer(self, plant: RemotePlant, broadcast: Broadcast) -> Update:
        """A round changes nothing, so the first to hear of it answers for all."""
        asked = broadcast.stage, broadcast.round, broadcast.models.tobytes()
        if self._answered[0] != asked:
            self._answered = asked, self.clients.answer(broadcast)
        return self._answered[1][self.places[plant]]

    def follow(self, told: Mapping[RemotePlant, Plan | Finish]) -> list[list[ClientMessage]]:
        """Their answers, in order. All must share one stage, one mode and the same clusters."""
        if len(told) < len(self.places):
            self._part([plant for plant in self.places if plant not in told])
            return self._part(list(told)).follow(told)
        self._answered, learner = (None, []), self.clients.learner
        before = learner.data.sums.samples[0]
        self.clients.mode = next(iter(told)).mode
        replies = self.clients.follow([told[plant] for plant in self.places])
        # Fit now, while the server waits for others, and not once its round has begun.
        _ = learner.fit
        for plant, place in self.places.items():
            plant.played = learner.data.sums.samples[0] - before
            if plant.file is not None:
                own = {
                    "scenario": plant.scenario.as_dict(),
                    "state": self.clients.plants.state[[place]].tolist(),
                    "before": self.clients.plants.before[[place]].tolist(),
                    "rng": self.clients.plants.rngs[place].bit_generator.state,
                }
                plant.file.save(learner.part([place]), self.clients.trials[place], own)
        return [replies[self.places[plant]] for plant in told]

    def _part(self, plants: list[RemotePlant]) -> "Cohort":
        return Cohort(plants, self.clients.part([self.places[plant] for plant in plants]))
