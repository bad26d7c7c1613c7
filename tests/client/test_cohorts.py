"""Simulated clients that share a process learn as one stack, and as they would apart."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest

from fleetlqr.errors import PeerError
from fleetlqr.protocol.messages import Broadcast, Clusters, Plan
from fleetlqr.scenario.resolution import setup_of
from fleetlqr.truth.fleet import Fleet
from fleetlqr_client.simulation.cohort import RemotePlant
from fleetlqr_client.simulation.remote import _Roster
from support.peers import in_loop
from support.runs import scenario

SCENARIO = scenario({"fleet.per_cluster": 2, "adversary.fraction": 0.5, "schedule.epochs": 4})
FLEET, WELCOME = Fleet(SCENARIO), setup_of(SCENARIO).welcome("run")
NONE = Clusters.none(FLEET.dimensions)
SOME = Clusters(FLEET.nominal, (2, 2, 2))


def plants(state=None):
    return [RemotePlant(SCENARIO, member, state) for member in FLEET.members()]


class Process:
    """Its plants' answers are checked against those of twins that are each on their own."""

    def __init__(self, state=None, twins=None):
        self.plants, self.twins = plants(state), twins or plants()
        self._roster = _Roster(SCENARIO, self.plants)
        for plant, twin in zip(self.plants, self.twins, strict=True):
            self._roster.handle(plant, WELCOME)
            twin.handle(WELCOME)

    @property
    def cohorts(self):
        return sorted(len(cohort.places) for cohort in {plant.cohort for plant in self.plants})

    def tell(self, index, plan):
        return self._roster.handle(self.plants[index], plan)

    async def follow(self, plans):
        answers = await asyncio.gather(*(self.tell(*told) for told in plans.items()))
        for (index, plan), (telemetry, _) in zip(plans.items(), answers, strict=True):
            twin = self.twins[index]
            assert telemetry.regret == pytest.approx(twin.handle(plan)[0].regret, rel=1e-9)
            broadcast = Broadcast(plan.stage, 0, FLEET.nominal)
            (update,), (expected,) = self.tell(index, broadcast), twin.handle(broadcast)
            np.testing.assert_allclose(update.gradient, expected.gradient, atol=1e-8)


def to_all(stage):
    return dict.fromkeys(range(6), Plan(stage, NONE, None, None))


@in_loop
async def test_those_who_are_told_otherwise_or_nothing_go_their_own_way():
    process = Process()
    await process.follow(to_all(7))
    await process.follow(to_all(8) | {2: Plan(8, NONE, None, 0.5)})
    assert process.cohorts == [6]
    told = to_all(9) | {1: Plan(9, SOME, 1, None), 4: Plan(8, NONE, None, None)}
    del told[3]
    await process.follow(told)
    assert process.cohorts == [1, 1, 1, 3]
    await process.follow(to_all(10))


@in_loop
async def test_a_bad_plan_for_one_spoils_nothing_for_the_others():
    process = Process()
    plans = to_all(7)
    bad = process.tell(5, replace(plans.pop(5), cluster=3))
    await process.follow(plans)
    with pytest.raises(PeerError, match="no cluster 3"):
        await bad
    await process.follow(to_all(8))


@in_loop
async def test_each_resumes_from_the_state_that_its_cohort_saved(tmp_path):
    first = Process(tmp_path)
    await first.follow(to_all(8))
    assert first.cohorts == [6]
    await Process(tmp_path, first.twins).follow(to_all(9))
