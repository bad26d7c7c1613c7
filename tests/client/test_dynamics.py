"""The fast simulation against a plain loop over steps."""

from dataclasses import replace

import numpy as np
import pytest

import fleets
from fleetlqr.maths.regression import Sums
from fleetlqr.scenario.resolution import setup_of
from fleetlqr.truth.fleet import Fleet
from fleetlqr_client.learning.control import Task
from fleetlqr_client.learning.learner import Learner
from fleetlqr_client.simulation import dynamics
from fleetlqr_client.simulation.dynamics import Plants
from fleetlqr_client.simulation.scan import scan
from fleetlqr_client.simulation.scoring import Evaluation
from support.runs import scenario


@pytest.mark.parametrize("states", [1, 3, 13, 30])
@pytest.mark.parametrize("steps", [1, 2, 8, 9, 65, 700])
def test_scan_matches_a_loop(states, steps):
    rng = np.random.default_rng(steps)
    loop = 0.7 * rng.standard_normal((2, states, states)) / np.sqrt(states)
    drive = rng.standard_normal((2, steps, states))
    expected = drive.copy()
    for step in range(1, steps):
        expected[:, step] += np.einsum("pij,pj->pi", loop, expected[:, step - 1])
    np.testing.assert_allclose(scan(loop, drive), expected, rtol=1e-8, atol=1e-10)


def plain_loop(model, K, K0, rng, steps):
    x, sigma, tripped, regressors, successors = np.zeros(len(model)), 0.3, False, [], []
    for _ in range(steps):
        if not tripped and x @ x >= 100:
            K, sigma, tripped = K0, 0.0, True
        draw = rng.standard_normal(model.shape[1])
        z = np.concatenate([x, K @ x + sigma * draw[:2]])
        x = model @ z + 0.1 * draw[2:]
        regressors.append(z)
        successors.append(x)
    return np.array(regressors), np.array(successors), tripped


@pytest.mark.parametrize("chunk", [50, 2**17])
@pytest.mark.parametrize("harm", [-0.05, -1.0, -1e4], ids=["slow", "fast", "overflowing"])
def test_sums_regret_and_the_step_of_a_trip_match_a_loop(harm, chunk, monkeypatch):
    monkeypatch.setattr(dynamics, "_CHUNK", chunk)
    case = scenario({"fleet.per_cluster": 1, "learning.method": "rcsi"})
    fleet = Fleet(case)
    truth = fleet.truth(fleet.members())
    gains = truth.optimal.K * np.array([1.0, harm, 0.7])[:, None, None]
    learner = Learner(Task(fleet.Q, fleet.R, truth.K0), setup_of(case).welcome(""))
    each = np.ones((3, 1, 1))
    learner.control = replace(
        learner.control, gain=gains, dither=0.3 * each * np.eye(2), guard=each * np.eye(3) / 100
    )
    plants = Plants(truth.models, fleet.noise, [np.random.default_rng(n) for n in range(3)])
    plants.play(learner, 300)
    plants.play(learner, 1200)

    evaluation = Evaluation(fleet, truth)
    assert learner.control.fallbacks.tolist() == [0, 1, 0]
    for n, model in enumerate(truth.models):
        Z, X, tripped = plain_loop(model, gains[n], truth.K0[n], np.random.default_rng(n), 1500)
        expected = Sums.of(Z[None], X[None])
        assert learner.control.fallen[n] == tripped
        for part in ("gram", "cross", "square", "samples"):
            found = getattr(learner.sums, part)[n]
            np.testing.assert_allclose(found, getattr(expected, part)[0], rtol=1e-7)
        np.testing.assert_allclose(plants.state[n], X[-1], rtol=1e-7)
        B, P, K = model[:, 3:], truth.optimal.P[n], truth.optimal.K[n]
        regret = sum(d @ (np.eye(2) + B.T @ P @ B) @ d for d in Z[:, 3:] - Z[:, :3] @ K.T)
        assert evaluation.regret(learner.sums)[n] == pytest.approx(regret)
        plain = np.sum(Z**2) - 1500 * 0.01 * np.trace(P)
        assert evaluation.plain_regret(learner.sums)[n] == pytest.approx(plain)


@pytest.mark.parametrize("states", [11, 12, 30])
def test_wide_plants_match_a_loop(states):
    case = scenario(fleets.random_fleet(states, 2, 0.8, 0, kinds=1, count=1))
    fleet = Fleet(case)
    truth = fleet.truth(fleet.members())
    learner = Learner(Task(fleet.Q, fleet.R, truth.K0), setup_of(case).welcome(""))
    dither, guard = 0.3 * np.eye(2)[None], np.eye(states)[None] / 100
    learner.control = replace(learner.control, dither=dither, guard=guard)
    Plants(truth.models, fleet.noise, [np.random.default_rng(0)]).play(learner, 200)
    Z, X, _ = plain_loop(truth.models[0], truth.K0[0], truth.K0[0], np.random.default_rng(0), 200)
    np.testing.assert_allclose(learner.sums.moments, Sums.of(Z[None], X[None]).moments, rtol=1e-7)
