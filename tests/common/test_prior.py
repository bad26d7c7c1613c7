"""Results as the start of a later fleet."""

import json

import numpy as np
import pytest

from fleetlqr import InputError
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.scenario.resolution import setup_of
from fleetlqr.storage.prior import read_prior
from fleetlqr.storage.run_folder import RunFolder
from fleetlqr.truth.families import FAMILIES
from fleetlqr_client.offline.choices import Settings
from fleetlqr_lab import simulate
from fleetlqr_lab.identification.workflow import identify_logs
from fleetlqr_server.estimation.registry import estimator_for
from fleetlqr_server.federation import Federation
from support.logs import as_log, random_plant, record
from support.runs import ROOT, SMALL, scenario

UNICYCLE = Dimensions(3, 2)


def stored(folder, run):
    RunFolder(folder, False).write_summary({}, [run])
    return folder


@pytest.fixture(scope="module")
def run():
    return simulate(scenario(SMALL))


def test_a_runs_clusters_come_back_with_errors_that_cover_the_truth(run, tmp_path):
    clusters = read_prior(stored(tmp_path, run), UNICYCLE, 0.1)
    deviations = np.sqrt(
        clusters.prior.noise[:, None] * clusters.prior.covariance.diagonal(0, 1, 2)[:, None]
    )
    assert deviations.max() < 0.03
    for truth in FAMILIES["unicycle"]():
        assert (np.abs(clusters.models - truth) / deviations).max(axis=(1, 2)).min() < 4


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        ((2, 2), "states is 3, not 2"),
        ((3, 1), "inputs is 2, not 1"),
        ((3, 2, 4), "lags is 0, not 4"),
    ],
)
def test_other_dimensions_are_refused_by_name(run, tmp_path, wanted, message):
    with pytest.raises(InputError, match=message):
        read_prior(stored(tmp_path, run), Dimensions(*wanted), None)


def test_a_run_with_a_horizon_offers_a_prior_from_its_first_plan(run, tmp_path):
    prior, setup = read_prior(stored(tmp_path, run), UNICYCLE, None), setup_of(scenario(SMALL))
    federation = Federation(setup, estimator_for(setup), lambda: 0.0, prior=prior)
    for index in range(setup.head_count):
        federation.join(f"plant-{index}")
    (send,) = federation.advance()
    np.testing.assert_array_equal(send.message.clusters.models, prior.models)
    assert federation.summary()["clusters"] == []


def test_logs_give_the_clusters_of_the_plants_own_period(tmp_path):
    rng = np.random.default_rng(0)
    plants = {period: random_plant(rng, 2, 1) for period in (0.1, 0.5)}
    logs = [as_log(f"log{p}", record(rng, plant), period=p) for p, plant in plants.items()]
    stored(tmp_path, identify_logs(logs, Settings(lags=1)))
    sizes = Dimensions(2, 1, 1)
    for period, plant in plants.items():
        clusters = read_prior(tmp_path, sizes, 1.02 * period)
        assert clusters.members == (2,)
        np.testing.assert_allclose(clusters.models[0, :, -1], plant[:, -1], atol=0.03)
    with pytest.raises(InputError, match=r"sample period of 0\.1 s or 0\.5 s, not 2 s"):
        read_prior(tmp_path, sizes, 2.0)
    with pytest.raises(InputError, match="several periods"):
        read_prior(tmp_path, sizes, None)


def test_results_with_nothing_to_build_on_say_why(tmp_path):
    with pytest.raises(InputError, match=r"there is no .*summary\.json"):
        read_prior(tmp_path, UNICYCLE, None)
    with pytest.raises(InputError, match="repeat its command"):
        read_prior(ROOT / "tests/stored/format-1", UNICYCLE, None)
    paper = simulate(scenario(SMALL, {"learning.method": "rcsi", "schedule.epochs": 1}))
    with pytest.raises(InputError, match="takes a run of rcsi-plus"):
        read_prior(stored(tmp_path, paper), UNICYCLE, None)


@pytest.mark.parametrize("wrong", [None, "x", -1, [], [[1e200]], [-1.0] * 3, {}, [[1e200] * 5] * 5])
@pytest.mark.parametrize("key", ["A", "B", "members", "covariance", "noise"])
def test_a_damaged_cluster_is_refused(run, tmp_path, key, wrong):
    run = json.loads(json.dumps(run))
    cluster = run["clusters"][0]
    (cluster if key in "AB" else cluster["prior"])[key] = wrong
    with pytest.raises(InputError, match=r"summary\.json is damaged"):
        read_prior(stored(tmp_path, run), UNICYCLE, None)


@pytest.mark.parametrize("label", range(3))
def test_an_absurd_cluster_is_refused_whatever_its_size(run, tmp_path, label):
    run = json.loads(json.dumps(run))
    run["clusters"][label]["A"][0][0] = 1e100
    with pytest.raises(InputError, match="absurdly large"):
        read_prior(stored(tmp_path, run), UNICYCLE, None)
