"""Crashes, partitions and slow peers, scripted against the socket-free core."""

import functools
import itertools
import math

import numpy as np
import pytest

from fleetlqr.protocol.conditions import Mode
from fleetlqr_lab import simulate
from fleetlqr_server.estimation.algorithm2 import Rcsi
from fleetlqr_server.estimation.registry import ESTIMATORS
from fleetlqr_server.rounds.admission import Modes
from fleetlqr_server.rounds.coordinator import Phase
from support.network import Faults, Network
from support.runs import scenario

PAIR = [{"A": [[0.9]], "B": [[1.0]]}, {"A": [[1.05]], "B": [[-0.5]]}]
TINY = {"fleet.cluster": PAIR, "fleet.per_cluster": 3, "schedule.first_epoch": 10}
RCSI = {"learning.method": "rcsi"}
DEADLINE, PATIENCE = 10, 60


def fleet_for(seed):
    method = "rcsi-plus" if seed % 4 == 3 else "rcsi"
    return scenario(TINY, {"learning.method": method, "schedule.epochs": 3, "seed": seed % 4})


@functools.cache
def undisturbed(seed):
    return simulate(fleet_for(seed))


@pytest.mark.parametrize("seed", range(100))
def test_delays_repeats_reordering_and_restarts_change_no_model(seed, tmp_path):
    network = Network(fleet_for(seed), tmp_path, Faults(repeat=0.2, delay=2, restart=0.01), seed)
    network.connect()
    run, expected = network.run(), undisturbed(seed % 4)
    assert network.federation.coordinator.phase is Phase.DONE
    for cluster, twin in zip(run["clusters"], expected["clusters"], strict=True):
        assert cluster["members"] == twin["members"]
        np.testing.assert_allclose([cluster["A"], cluster["B"]], [twin["A"], twin["B"]], rtol=1e-8)
    assert run["history"]["rounds"] == expected["history"]["rounds"]


@pytest.mark.parametrize("seed", range(100, 200))
def test_with_losses_too_a_run_ends_and_only_a_quorum_moves_the_models(seed, tmp_path):
    faults = Faults(drop=0.05, repeat=0.1, delay=15, restart=0.01, cut=0.01)
    network = Network(fleet_for(seed), tmp_path, faults, seed)
    network.connect()
    rng = np.random.default_rng(seed)
    for moment in rng.uniform(0, 100, 3 * (network.setup.learning.method == "rcsi-plus")):
        network.at(
            moment, network.set_modes, Modes(Mode(rng.choice(Mode)), {"plant-000": Mode.LEARN})
        )
    run = network.run()
    stages = network.federation.state.records.stages
    assert run["finished"]
    assert [closed.stage for closed in stages] == list(range(len(network.setup.stage_ends)))
    for before, after in itertools.pairwise(stages):
        assert np.isfinite(after.clusters.models).all()
        if after.rounds:
            assert len(after.suspicion) >= network.federation.coordinator.quorum
        else:
            np.testing.assert_array_equal(after.clusters.models, before.clusters.models)
    assert all(client["regret"] is None or client["regret"] < 1e4 for client in run["clients"])


@pytest.fixture
def network(tmp_path):
    return Network(scenario(TINY, RCSI), tmp_path)


@pytest.mark.parametrize(("lag", "deadlines"), [(math.inf, 1), (DEADLINE + 1, 2)])
def test_a_silent_or_slow_client_costs_few_deadlines(network, lag, deadlines, caplog):
    network.lag["plant-000"] = lag
    network.connect()
    run = network.run()
    assert min(run["history"]["rounds"]) > 0
    assert DEADLINE <= network.now < deadlines * DEADLINE + 1
    assert "went on without 'plant-000'" in caplog.text


def test_slipping_out_before_each_deadline_does_not_hold_up_every_stage(network):
    network.lag["plant-000"] = math.inf
    network.connect()
    for turn in range(1, 20):
        network.at(turn * (DEADLINE - 1), network.disconnect, "plant-000")
        network.at(turn * (DEADLINE - 1) + 1e-4, network.connect, "plant-000")
    network.run()
    assert network.now < DEADLINE


def test_reconnecting_does_not_put_off_the_start(tmp_path):
    network = Network(scenario(TINY, RCSI, {"network.gather": 5}), tmp_path)
    network.connect()
    for moment in range(2, 100, 2):
        network.at(moment, network.connect, "plant-000")
    assert network.run()["finished"]
    assert network.now < 6


def test_a_dead_client_costs_no_deadline_and_has_no_regret_at_the_horizon(network):
    network.connect()
    network.at(0.01, network.disconnect, "plant-000")
    run = network.run()
    assert network.now < 1
    assert [client["regret"] is None for client in run["clients"]] == [True] + [False] * 5


def test_clients_join_late_leave_and_return(tmp_path):
    network = Network(scenario(TINY, RCSI, {"network.pause": 5}), tmp_path)
    network.connect(*list(network.plants)[1:])
    network.at(PATIENCE + 12, network.connect, "plant-000")
    network.at(PATIENCE + 7, network.disconnect, "plant-005")
    network.at(PATIENCE + 22, network.connect, "plant-005")
    run = network.run()
    late, *_, returner = run["clients"]
    assert [cluster is None for cluster in late["cluster_by_epoch"][:3]] == [True, True, False]
    assert returner["cluster_by_epoch"][2] is None
    assert run["misclassified"] == 0
    assert max(late["cost_ratio"], returner["cost_ratio"]) < 1.05


def test_f_follows_the_number_who_answered(tmp_path, monkeypatch):
    seen = []

    def spy(vectors, f):
        seen.append((len(vectors), f))
        return vectors.mean(axis=0)

    monkeypatch.setitem(ESTIMATORS, "rcsi", lambda setup, _: Rcsi(setup, spy))
    keys = {"fleet.cluster": PAIR[:1], "fleet.per_cluster": 10, "network.pause": 1}
    network = Network(scenario(TINY, RCSI, keys), tmp_path)
    network.connect()
    network.at(3.5, network.disconnect, *list(network.plants)[:4])
    network.run()
    assert set(seen) == {(10, 3), (6, 1)}


def test_without_a_quorum_the_models_stay_and_the_log_says_why(tmp_path, caplog):
    network = Network(scenario(TINY, RCSI, {"network.pause": 1}), tmp_path)
    network.connect()
    network.at(2.5, network.disconnect, *list(network.plants)[:4])
    run = network.run()
    stages = network.federation.state.records.stages
    assert run["finished"]
    assert network.now < PATIENCE + 15
    assert stages[-1].clusters is stages[1].clusters
    assert "no quorum: 2 clients have their data in, 3 needed" in caplog.text


def test_a_run_whose_clients_vanish_ends_and_can_be_resumed(tmp_path):
    case = scenario(TINY, RCSI)
    first = Network(case, tmp_path, journalled=True)
    first.connect()
    first.at(0.0205, first.disconnect, *first.plants)
    assert not first.run()["finished"]
    assert first.federation.coordinator.phase is Phase.ABANDONED
    second = Network(case, tmp_path, journalled=True)
    second.plants = first.plants
    second.at(PATIENCE - 1, second.connect)
    assert second.run()["finished"]
