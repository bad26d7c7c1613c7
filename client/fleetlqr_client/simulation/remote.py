"""Simulated plants as network clients, each on a connection of its own."""

import asyncio
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fleetlqr.descriptors import connections_allowed
from fleetlqr.protocol.messages import Broadcast, ClientMessage, ServerMessage, Welcome
from fleetlqr.scenario.keys import Scenario
from fleetlqr.scenario.loading import differences
from fleetlqr.scenario.resolution import setup_of
from fleetlqr.truth.fleet import Fleet, Member
from fleetlqr_client.attacks import check_fit_for_network
from fleetlqr_client.connection.link import Endpoint, Link
from fleetlqr_client.connection.state_file import StateFile
from fleetlqr_client.simulation.lockstep import SimulatedClients


class RemotePlant:
    """While the server is away, simulated time stands still; so an outage changes no result."""

    def __init__(self, scenario: Scenario, member: Member, state: Path | None = None) -> None:
        self._scenario, self._member = scenario, member
        self._file = None if state is None else StateFile(state, member.name)
        self._client: SimulatedClients | None = None
        self._step_seconds, self._delay = setup_of(scenario).step_seconds, 0.0

    def delay(self) -> float:
        """With no end to hurry to, the steps behind the last replies take their time."""
        delay, self._delay = self._delay, 0.0
        return delay

    def handle(self, message: ServerMessage) -> Sequence[ClientMessage]:
        if isinstance(message, Welcome):
            if self._client is None:
                self._client = SimulatedClients(self._scenario, [self._member], message)
                if self._file is not None:
                    self._restore(self._file, self._client)
            return ()
        assert self._client is not None, "a link begins with Welcome"
        if isinstance(message, Broadcast):
            return self._client.answer(message)
        learner = self._client.learner
        before = learner.sums.samples[0]
        (replies,) = self._client.follow([message])
        if learner.welcome.standing:
            self._delay = (learner.sums.samples[0] - before) * self._step_seconds
        if self._file is not None:
            self._save(self._file, self._client)
        return replies

    def _restore(self, file: StateFile, client: SimulatedClients) -> None:
        if (stored := file.restore(client.learner)) is not None:
            if "scenario" not in stored:
                raise file.refused("belongs to a real plant")
            if changed := differences(stored["scenario"], self._scenario):
                raise file.refused(f"belongs to another scenario ({changed})")
            client.learner.stage, client.plants.state = stored["stage"], np.array(stored["state"])
            client.plants.rngs[0].bit_generator.state = stored["rng"]

    def _save(self, file: StateFile, client: SimulatedClients) -> None:
        file.save(
            client.learner,
            client.learner.stage,
            scenario=self._scenario.as_dict(),
            state=client.plants.state.tolist(),
            rng=client.plants.rngs[0].bit_generator.state,
        )


async def run_plants(scenario: Scenario, members: Sequence[Member], endpoint: Endpoint) -> bool:
    """Run all to the end, and say whether there was one: a standing fleet is left by cancelling.

    The first failure stops the others.
    """
    check_fit_for_network(scenario.adversary)
    connections_allowed(len(members))
    fleet = Fleet(scenario)
    fleet.truth(members)
    plants = [RemotePlant(scenario, member, endpoint.state) for member in members]
    links = [
        Link(
            endpoint,
            member.name,
            fleet.dimensions,
            plant.handle,
            verbose=member is members[0],
            delay=plant.delay,
        )
        for member, plant in zip(members, plants, strict=True)
    ]
    try:
        async with asyncio.TaskGroup() as group:
            for link in links:
                group.create_task(link.run())
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
    except asyncio.CancelledError:
        if not any(link.standing for link in links):
            raise
        return False
    return True
