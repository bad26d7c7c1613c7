import json

import control
import numpy as np
import pytest

from fleetlqr.maths import lqr
from fleetlqr.truth.fleet import Fleet
from support.runs import scenario, shared_data


def design_one(A, B, Q, R):
    K, P, ok = lqr.design(np.hstack([A, B]).astype(float)[None], np.array(Q), np.array(R))
    return K[0], P[0], ok[0]


@pytest.mark.parametrize("seed", range(30))
def test_gain_matches_python_control(seed):
    rng = np.random.default_rng(seed)
    states, inputs = rng.integers(1, 9), rng.integers(1, 4)
    A = 1.3 * rng.standard_normal((states, states)) / np.sqrt(states)
    B = rng.standard_normal((states, inputs))
    Q, R = (np.cov(rng.standard_normal((n, 3 * n + 2))).reshape(n, n) for n in (states, inputs))
    K, P, ok = design_one(A, B, Q, R)
    their_K, their_P, _ = control.dlqr(A, B, Q, R)
    assert ok
    np.testing.assert_allclose(K, -their_K, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(P, their_P, rtol=1e-6, atol=1e-9)


def test_darex_benchmark_cases():
    cases = json.loads(shared_data("darex.json").read_text())["cases"]
    assert cases
    for case in cases:
        K, P, ok = design_one(*(case[key] for key in "ABQR"))
        reference = np.array(case["X_reference"])
        assert ok, case["name"]
        assert np.linalg.norm(P - reference) <= 1e-7 * np.linalg.norm(reference), case["name"]
        radius = np.abs(np.linalg.eigvals(np.array(case["A"]) + np.array(case["B"]) @ K)).max()
        assert radius == pytest.approx(case["closed_loop_spectral_radius"], abs=1e-6)


def test_an_unstable_mode_that_costs_nothing_is_still_stabilised():
    K, _, ok = design_one([[2.0]], [[1.0]], [[0.0]], [[1.0]])
    assert ok
    assert K[0, 0] == pytest.approx(-1.5)


def test_hopeless_models_are_flagged_without_harming_their_neighbours():
    models = np.array([[2, 0], [1, 0], [np.nan, 1], [1e300, 1], [np.inf, 1], [0.5, 1]])[:, None]
    K, P, ok = lqr.design(models, np.eye(1), np.eye(1))
    assert ok.tolist() == [False] * 5 + [True]
    assert not K[:5].any()
    assert P[5, 0, 0] == pytest.approx((0.25 + np.sqrt(4.0625)) / 2)


def test_costs_of_the_reference_unicycles():
    fleet = Fleet(scenario({"fleet.per_cluster": 1}))
    truth = fleet.truth(fleet.members())

    def cost(K):
        return lqr.average_cost(truth.models, K, fleet.Q, fleet.R, 0.01 * np.eye(3))

    np.testing.assert_allclose(cost(truth.optimal.K), [0.47766, 0.47766, 0.49184], atol=1e-5)
    np.testing.assert_allclose(cost(truth.K0), [2.1613, 2.1613, 2.0836], atol=1e-4)
    assert np.isinf(cost(-truth.K0)).all()


@pytest.mark.parametrize("states", [1, 3, 30])
def test_stability_is_that_of_the_poles_in_any_units(states):
    rng = np.random.default_rng(states)
    radii = np.array([0, 0.5, 0.99, 1 - 1e-7, 1 + 1e-7, 1.01, 1e200])
    loops = rng.standard_normal((len(radii), states, states))
    loops *= (radii / lqr.spectral_radius(loops))[:, None, None]
    units = np.logspace(-6, 6, states)
    for stack in (loops, loops * units[:, None] / units):
        assert lqr.is_stable(stack).tolist() == (radii < 1).tolist()
        assert lqr.is_stable(stack[:3]).all()
    assert not lqr.is_stable(np.full((1, states, states), np.nan))
