"""What released versions stored must open in this one. Never regenerate tests/stored."""

import shutil
from functools import partial

import numpy as np
import pytest

from fleetlqr import InputError, load_scenario
from fleetlqr.truth.fleet import Fleet
from fleetlqr_client import Controller
from fleetlqr_client.simulation.cohort import RemotePlant
from fleetlqr_lab import sweep
from fleetlqr_lab.report import read_summary, write_report
from fleetlqr_server.stored.orders import read_modes
from support.alone import PI, Motor
from support.network import Network
from support.processes import free_address
from support.runs import ROOT


def releases_with(name):
    """A later folder holds only the formats whose version changed."""
    found = [path.parent for path in sorted(ROOT.glob(f"tests/stored/*/{name}"))]
    assert found
    return pytest.mark.parametrize("folder", found, ids=lambda path: path.name, indirect=True)


@pytest.fixture
def folder(request, tmp_path):
    """A run whose clients all vanished half way, with the state that they had saved."""
    return shutil.copytree(request.param, tmp_path / "run")


@releases_with("state")
def test_the_journal_and_the_clients_state_resume(folder):
    scenario = load_scenario(folder / "scenario.toml")
    network = Network(scenario, folder, journalled=True)
    before = network.federation.summary()["history"]["regret"]
    members = Fleet(scenario).members()
    network.plants = {m.name: RemotePlant(scenario, m, folder / "state") for m in members}
    network.connect()
    run = network.run()
    assert run["finished"]
    assert 3 < len(before) < len(run["history"]["regret"])
    assert run["history"]["regret"][: len(before)] == before
    assert run["cost_ratio"] < 1.1


@releases_with("summary.json")
def test_the_summary_gives_a_report(folder):
    write_report({"old": read_summary(folder)}, folder / "report.html")
    assert "plant-002" in (folder / "report.html").read_text()


@releases_with("controllers")
def test_controllers_resume_with_what_they_had_learnt(folder, processes):
    """Two double integrators, whose server was killed after 450 of 1,600 steps."""
    address, run = free_address(), folder / "controllers"
    server = processes.start("server", run / "scenario.toml", "--listen", address, "--out", run)
    server.wait_for("listening")
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0], [0.1]])
    task = {"Q": np.eye(2), "R": [[1]], "K0": [[-0.1, -0.4]], "wait": True, "seed": 0}
    rng, states = np.random.default_rng(0), np.zeros((2, 2))
    with (
        Controller.connect(address, name="left", state=run / "state", **task) as left,
        Controller.connect(address, name="right", state=run / "state", **task) as right,
    ):
        np.testing.assert_allclose(left.model.B, B, atol=0.03)
        assert left.gain[0, 0] < -0.5
        while not (left.finished and right.finished):
            inputs = np.array([left.step(states[0]), right.step(states[1])])
            states = states @ A.T + inputs @ B.T + 0.1 * rng.standard_normal((2, 2))
    server.expect()
    np.testing.assert_allclose(left.gain, [[-0.92, -1.68]], atol=0.3)


@releases_with("standing")
def test_a_standing_fleet_resumes_with_its_members_and_its_removals(folder, processes):
    """Three double integrators after 450 steps each. One was removed, and the server killed."""
    address, run = free_address(), folder / "standing"
    task = {"Q": np.eye(2), "R": [[1]], "K0": [[-0.1, -0.4]], "state": run / "state"}
    with Controller.connect(None, name="right", prior=run, **task) as right:
        np.testing.assert_allclose(right.model.B, [[0], [0.1]], atol=0.03)
    sizes = "--states=2", "--inputs=1", "--set=network.keep_days=1e6"
    server = processes.start("server", "--standing", *sizes, "--listen", address, "--out", run)
    server.wait_for("listening")
    assert "resuming with 2 members" in server.err
    with Controller.connect(address, name="left", **task) as left:
        assert left.status.connected
    with pytest.raises(InputError, match="operator has removed"):
        Controller.connect(address, name="retired", **task)


@releases_with("alone")
def test_a_correction_to_a_pi_resumes_with_its_proof(folder):
    """A `Motor` under a `PI`, some steps after its correction was proven."""
    with Motor(1, own=PI(), state=folder / "alone", period=0.1) as motor:
        assert motor.controller.status.authority[0] > 1
        assert motor.run(100).activity[-1] == "improved"


@releases_with("modes.json")
def test_plants_that_were_stopped_stay_stopped(folder):
    modes = read_modes(folder)
    assert (modes.everyone, modes.names) == ("freeze", {"robot-7": "baseline"})


@releases_with("sweep")
def test_a_sweep_opens_whole_and_mixes_no_results_of_two_releases(folder, monkeypatch):
    """Its cells do not say whether plants ended unstable, so they run again and stay stored."""
    cells = {path: path.read_bytes() for path in folder.glob("sweep/sweep-cells/*")}
    vary = {"learning.method": ["rcsi", "rcsi-plus"], "fleet.noise": [0.1, 0.2]}
    scenario = load_scenario(folder / "scenario.toml")
    resume = partial(sweep, scenario, vary, out=folder / "sweep", workers=1)
    assert [resume().reused, resume().reused] == [0, 4]
    assert len(cells) == 4 and all(path.read_bytes() == text for path, text in cells.items())
    monkeypatch.setattr("fleetlqr_lab.sweeps.cache.version", lambda _: "0.1.0")
    result = resume()
    assert result.reused == 0 and (result.metrics["unstable"] == 0).all()


@releases_with("identify")
def test_the_summary_of_identify_gives_a_report(folder):
    write_report({"old": read_summary(folder / "identify")}, folder / "report.html")
    assert "motor-c" in (folder / "report.html").read_text()
