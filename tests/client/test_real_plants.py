"""Small seeded guards of the table that benchmarks/real_plants.py prints, with no socket."""

from functools import cache

import numpy as np
import pytest

from fleetlqr_client.learning.preprocessing.change_detection import ChangeDetector
from loop_trials import over_baseline, unstable_regret
from rigs import CASES, servo
from rigs.loops import Cruise
from support.runs import missed
from trials import Trial, fixed

SEED = 7


def short(name, steps=1600, epochs=6):
    case = CASES[name]
    if case.missing:
        pytest.skip(f"{name} needs {' and '.join(case.missing)}")
    return case._replace(steps=steps, epochs=epochs)


def against(case, scores, *, reference):
    """The summed whole-run and last-quarter costs as multiples, the worst peak, the extra falls."""
    ours = np.array(scores)
    theirs = np.array([fixed(case, p, SEED, reference=reference) for p in range(len(ours))])
    whole, last = ours[:, :2].sum(axis=0) / theirs[:, :2].sum(axis=0)
    return whole, last, (ours[:, 2] / theirs[:, 2]).max(), (ours - theirs)[:, 3].max()


def assert_no_harm(case, scores):
    whole, last, peak, falls = against(case, scores, reference=False)
    assert (whole <= 1.1, last <= 1.05, peak <= 3, falls <= 0) == (True,) * 4, (whole, last, peak)


LAGS_USED = {
    "ideal": {0},
    "load_2V": {0},
    "delay2": {2},
    "sensor_3x": {3, 4},
    "glitch": {0},
    "quiet_start": {0},
    "setpoint_noreset": {0, 1},
    "pendulum_noisy": {0},
}
UNPROVEN = missed("the baseline's spells have not stopped by step 1,200")


@cache
def with_lags(name):
    trial = Trial(case := short(name), range(2), SEED, 4)
    return case, trial.run(), {controller.status.lags for controller in trial.controllers}


@pytest.mark.parametrize("name", LAGS_USED)
def test_with_lags_there_is_no_harm_and_the_gain_uses_no_more_than_it_needs(name):
    case, scores, lags = with_lags(name)
    assert_no_harm(case, scores)
    assert lags <= LAGS_USED[name]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[UNPROVEN] * (name in ("load_2V", "sensor_3x", "quiet_start")))
        for name in LAGS_USED
    ],
)
def test_with_lags_the_last_quarter_comes_near_the_best(name):
    case, scores, _ = with_lags(name)
    assert against(case, scores, reference=True)[1] <= 1.15


@pytest.mark.parametrize("name", ["delay2", "sensor_10x"])
def test_without_the_lags_that_a_plant_needs_there_is_no_harm_and_a_warning(name, caplog):
    case = CASES[name]
    trial = Trial(case, range(3), SEED, 0)
    assert_no_harm(case, trial.run())
    assert "raise lags" in caplog.text


def test_a_gain_that_measures_worse_is_withdrawn_with_a_warning(caplog):
    case = short("hidden_saturation", 3200, 7)
    # Finding out is costly on this case: docs/results.md has the figure for the whole run.
    _, last, *_ = against(case, Trial(case, range(2), SEED, 0).run(), reference=False)
    assert last <= 1.05
    assert "measured no better than the baseline" in caplog.text


def test_a_plant_that_changes_is_noticed_and_not_harmed(caplog):
    case = servo(1600, change=(700, 0.2))._replace(epochs=6)
    assert_no_harm(case, Trial(case, range(2), SEED, 0).run())
    assert "no longer fits its model" in caplog.text


def test_several_flaws_at_once():
    flaws = {"delay": 2, "encoder": True, "heavy_tails": True, "glitch": 3.0, "load": 0.5}
    case = servo(2000, **flaws)._replace(epochs=6)
    scores = Trial(case, range(2), SEED, 4).run()
    assert_no_harm(case, scores)


def test_careful_liars_do_no_harm_though_nobody_is_suspected():
    case = short("delay1", 800, 5)
    trial = Trial(case, range(8), SEED, 4, {6: "destabilise", 7: "stealth"})
    assert_no_harm(case, trial.run()[:6])
    clients = trial.fleet.federation.summary()["clients"]
    assert [client["suspicion"] for client in clients] == [0] * 8


def test_liars_cannot_spoil_what_a_plant_knows_exactly():
    """The cart-pole's noise comes through one channel, so its other blends of states are exact."""
    case = short("cartpole_noisy", 400, 4)
    trial = Trial(case, range(8), SEED, 4, {6: "stealth", 7: "stealth"})
    whole, _, peak, falls = against(case, trial.run()[:6], reference=False)
    assert (whole < 0.5, peak < 1.5, falls) == (True, True, 0)


def test_a_coarse_sensors_counts_are_not_taken_for_wild_samples(monkeypatch):
    monkeypatch.setattr(ChangeDetector, "change", lambda *_: None)  # it drops rows too
    case = servo(400, quantised=True, noise=0.3)._replace(epochs=None)
    trial = Trial(case, [0], SEED, 0, max_dither=0)
    trial.run()
    trial.fleet.close("plant-00")
    assert trial.fleet.federation.membership.members["plant-00"].report.samples > 340


def test_the_server_hears_the_measured_costs_and_the_troubles():
    case = short("saturation", 800, 5)
    trial = Trial(case, range(2), SEED, 0)
    trial.run()
    run = trial.fleet.federation.summary()
    for client, controller in zip(run["clients"], trial.controllers, strict=True):
        status = controller.status
        assert (client["activity"], client["cost"]) == (status.activity, status.cost)
        assert client["k0_cost"] == status.k0_cost > 0
        assert "saturated" in client["troubles"]
        assert any("saturated" in warning for warning in status.warnings)
    assert run["measured_ratio"] == np.median([c["cost"] / c["k0_cost"] for c in run["clients"]])


@pytest.mark.parametrize("seed", [127, 129, 140])
def test_a_plant_whose_test_signals_are_dear_does_not_stay_on_its_baseline(seed):
    """On these seeds the budget for them runs out early. K0 for ever has a regret of 5 million."""
    assert unstable_regret("transient", seed) < 1.5e6


def test_a_correction_does_not_wind_up_an_integrator_in_k0():
    """On this seed a correction that fights the integrator costs 1.45 times K0's cost."""
    score = over_baseline(Cruise, 102)
    assert (score.whole <= 1.1, score.last <= 1.05) == (True, True), score
