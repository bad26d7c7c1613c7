"""Plants with no horizon: in a standing fleet, alone, and when they change. No socket."""

import numpy as np
import pytest

from bench_fleet import BenchFleet
from fleetlqr.protocol.messages import Clusters, Prior
from fleetlqr_server.standing.fleet import StandingFleet
from rigs import servo
from shifts import KINDS, NOISE, Unicycle
from trials import Trial, fixed


def known(models):
    """Clusters as twenty members of each kind would leave them."""
    uncertainty = np.tile(1e-3 * np.eye(5), (len(models), 1, 1))
    return Clusters(
        models, (20,) * len(models), Prior(uncertainty, np.zeros(5), np.full(3, NOISE**2))
    )


def lone(seed, prior=None, kind=1):
    return Unicycle(
        BenchFleet(3, 2, None, 0, None), "plant", kind, [7, seed], alone=True, prior=prior
    )


def test_a_newcomer_starts_from_what_members_who_have_left_have_learnt():
    fleet = BenchFleet(3, 2, None, 0, None)
    regrets = []
    for index in range(9):
        regrets.append(Unicycle(fleet, f"plant-{index}", 1, [7, index]).regret(600))
        fleet.close(f"plant-{index}")
    assert np.mean(regrets[-3:]) < 0.5 * np.mean(regrets[:2])
    assert [member.report.samples for member in fleet.federation.membership.members.values()] == [
        pytest.approx(599, abs=6)
    ] * 9


def test_a_plant_alone_never_finishes_and_all_but_stops_exploring():
    plant = lone(0)
    early, _, late = (plant.regret(steps) / steps for steps in (500, 5500, 2000))
    assert late < early / 30
    assert not plant.controller.finished


def test_a_prior_gives_a_start_and_a_wrong_one_is_dropped():
    wrong = KINDS * [1, 1, 1, -1, -1]
    right, misled, alone = (
        np.sum([lone(seed, prior).regret(1000) for seed in range(3)])
        for prior in (known(KINDS), known(wrong), None)
    )
    assert right < 0.3 * alone
    assert misled < 1.5 * alone


def test_a_plant_recognises_the_kind_that_it_has_become(caplog):
    plant = lone(0, known(KINDS), kind=0)
    plant.regret(1500)
    assert not caplog.text
    plant.kind = 1
    unaware, _, aware = (plant.regret(steps) / steps for steps in (100, 700, 400))
    assert plant.controller.status.changes == 1
    assert "has changed" in caplog.text
    assert aware < unaware / 20


def test_clusters_that_make_no_sense_are_passed_over_and_reports_go_on(caplog):
    fleet = BenchFleet(3, 2, None, 0, None)
    fleet.federation = StandingFleet(fleet.federation.setup, float, prior=known(np.inf + KINDS))
    Unicycle(fleet, "plant", 1, [7]).regret(100)
    assert "ignored the server's clusters: a cluster model or its prior is not" in caplog.text
    assert fleet.federation.connected["plant"].stage >= 6


def test_a_slow_drift_is_followed():
    case = servo(3600, change=(400, 0.25), ramp=2400)._replace(epochs=None)
    trial = Trial(case, [0], 7, 0)
    (score,) = trial.run()
    assert trial.controllers[0].status.changes >= 1
    assert score.last <= 1.2 * fixed(case, 0, 7, reference=True).last
    assert trial.fleet.federation.membership.members["plant-00"].suspicion == 0
