"""Simulated plants as network clients, each on a connection of its own."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Sequence
from functools import partial

from fleetlqr.errors import PeerError
from fleetlqr.process import connections_allowed
from fleetlqr.protocol.codec import clusters_as_text
from fleetlqr.protocol.messages import ClientMessage, Finish, Plan, ServerMessage, Welcome
from fleetlqr.scenario.keys import Scenario
from fleetlqr.scenario.resolution import setup_of
from fleetlqr.truth.fleet import Fleet, Member
from fleetlqr_client.attacks import Attack, check_fit_for_network
from fleetlqr_client.attacks.attacker import Attacker
from fleetlqr_client.connection.link import Endpoint, Link, Replies
from fleetlqr_client.simulation.cohort import Cohort, RemotePlant

# A cohort goes on without the rest once none of them has been told a plan for this many seconds.
_PATIENCE = 0.25

_Waiting = dict[RemotePlant, tuple[Plan | Finish, asyncio.Future[Sequence[ClientMessage]]]]


class _Roster:
    """Holds a plant's plan until the others of its cohort have theirs."""

    def __init__(self, scenario: Scenario, plants: Sequence[RemotePlant]) -> None:
        self._plants, self._step_seconds = plants, setup_of(scenario).step_seconds
        self._waiting: defaultdict[Cohort, _Waiting] = defaultdict(dict)
        self._loop = asyncio.get_running_loop()

    def handle(self, plant: RemotePlant, message: ServerMessage) -> Replies:
        if isinstance(message, Plan | Finish):
            if plant.cohort.clients.learner.conversation.welcome.standing:
                return self._in_real_time(plant, message)
            return self._with_cohort(plant, message)
        # Members of a standing fleet keep their own pace, and saved ones their own stage.
        if isinstance(message, Welcome) and not (plant.begun or message.standing):
            new = [p for p in self._plants if not (p.begun or (p.file and p.file.exists))]
            if new:
                Cohort.of(new, message)
        return plant.handle(message)

    async def _in_real_time(
        self, plant: RemotePlant, plan: Plan | Finish
    ) -> Sequence[ClientMessage]:
        """With no end to hurry to, the steps behind the replies take their time."""
        replies = plant.handle(plan)
        await asyncio.sleep(plant.played * self._step_seconds)
        return replies

    def _with_cohort(
        self, plant: RemotePlant, message: Plan | Finish
    ) -> Awaitable[Sequence[ClientMessage]]:
        waiting, replies = self._waiting[cohort := plant.cohort], self._loop.create_future()
        waiting[plant] = message, replies
        if len(waiting) == len(cohort.places):
            self._follow(cohort)
        elif len(waiting) == 1:
            self._loop.call_later(_PATIENCE, self._look_again, cohort, waiting, 1)
        return replies

    def _look_again(self, cohort: Cohort, waiting: _Waiting, count: int) -> None:
        if self._waiting.get(cohort) is waiting:
            if len(waiting) == count:
                self._follow(cohort)
            else:
                self._loop.call_later(_PATIENCE, self._look_again, cohort, waiting, len(waiting))

    def _follow(self, cohort: Cohort) -> None:
        waiting = self._waiting.pop(cohort)
        groups: defaultdict[object, dict[RemotePlant, Plan | Finish]] = defaultdict(dict)
        for plant, (message, replies) in waiting.items():
            if replies.cancelled():
                continue
            try:
                cohort.clients.learner.conversation.check(message)
            except PeerError as error:
                replies.set_exception(error)
            else:
                stage = message.stage if isinstance(message, Plan) else None
                groups[stage, plant.mode, clusters_as_text(message.clusters)][plant] = message
        for told in groups.values():
            try:
                answers = next(iter(told)).cohort.follow(told)
            except Exception as error:
                for plant in told:
                    waiting[plant][1].set_exception(error)
            else:
                for plant, answer in zip(told, answers, strict=True):
                    waiting[plant][1].set_result(answer)


async def run_plants(
    scenario: Scenario,
    members: Sequence[Member],
    endpoint: Endpoint,
    attack: Attack | str | None = None,
) -> bool:
    """Run all to the end, and say whether there was one: a standing fleet is left by cancelling.

    The first failure stops the others. `attack` takes the place of the scenario's.
    """
    check_fit_for_network(scenario.adversary)
    if any(member.adversarial for member in members):
        Attacker(scenario.adversary, attack)  # code that cannot be loaded fails before any joins
    connections_allowed(len(members))
    fleet = Fleet(scenario)
    fleet.truth(members)
    plants = [RemotePlant(scenario, member, endpoint.state, attack) for member in members]
    roster = _Roster(scenario, plants)
    links = [
        Link(
            endpoint,
            plant.member.name,
            fleet.dimensions,
            partial(roster.handle, plant),
            verbose=plant is plants[0],
        )
        for plant in plants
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
