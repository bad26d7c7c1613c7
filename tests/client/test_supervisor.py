"""The supervisor's five promises, each against hostile learners on random plants.

test_own_controller.py and test_resuming.py check what only a whole `Controller` can show.
"""

from dataclasses import replace
from functools import cache
from itertools import groupby

import numpy as np
import pytest

from fleetlqr_client.supervision.supervisor import Bounds
from fleetlqr_client.tuning import DEFAULT_TUNING
from support.runs import missed
from support.supervised import (
    HOSTILE,
    Rig,
    absent,
    huge,
    not_finite,
    random_plant,
    resonant,
    ringing_plant,
    sign_flipped,
    slowly_destabilising,
    steady,
)

SEEDS, STEPS = range(4), 4000
HARMFUL = huge, sign_flipped, resonant


def against(*learners):
    return pytest.mark.parametrize("learner", learners, ids=lambda learner: learner.__name__)


@cache
def played(learner, seed, make_plant=random_plant):
    plant = make_plant(seed)
    return Rig(plant, seed).run(learner(plant), STEPS)


def usual_input(plant):
    """The baseline's rms, by input."""
    return Rig(plant, 0).run(absent(plant), 200).baseline.std(axis=0)


def stretches(phases, phase):
    return [len(list(steps)) for found, steps in groupby(phases) if found == phase]


def assert_same_bits(found, expected):
    np.testing.assert_array_equal(found.view(np.int64), expected.view(np.int64))


def trusted(seed):
    """A rig on which the best gain has earned its authority, and is playing."""
    rig = Rig(plant := random_plant(seed), seed)
    rig.run(steady(plant), 500)
    while not rig.run(steady(plant), 5).correction.any(axis=1).all():
        assert rig.steps < 3000
    return rig


def proven(seed, **options):
    """A rig on which the best gain has been found to be an improvement."""
    rig = Rig(plant := random_plant(seed), seed, **options)
    while not rig.run(steady(plant), 100).improved[-1]:
        assert rig.steps < 3000
    return rig


# 1. Outside a trial the input is the baseline's.


@against(*HOSTILE)
def test_outside_a_trial_the_input_is_the_baseline_bit_for_bit(learner):
    for seed in SEEDS:
        run = played(learner, seed)
        resting = np.isin(run.phase, ["baseline", "fallback"])
        assert resting[: DEFAULT_TUNING.opening].all()
        assert run.correction.any()
        assert_same_bits(run.u[resting], run.baseline[resting])


@against(*HOSTILE)
def test_input_limits_hold_for_the_baseline_and_for_the_sum(learner):
    plant = random_plant(4)
    most = usual_input(plant)
    run = Rig(plant, 4, Bounds(inputs=(-most, most))).run(learner(plant), 600)
    np.testing.assert_array_equal(np.abs(run.u).max(axis=0), most)
    resting = np.isin(run.phase, ["baseline", "fallback"])
    asked = np.array([plant.K0 @ x for x in run.x[resting]])
    assert_same_bits(run.u[resting], np.clip(asked, -most, most))


def test_a_baseline_at_its_limit_gets_no_test_signal():
    plant = random_plant(4)
    most, rng = usual_input(plant) / 2, np.random.default_rng(0)
    rig = Rig(plant, 4, Bounds(inputs=(-most, most)))
    run = rig.run(lambda step, x: (None, most * rng.standard_normal(len(most))), 600)
    limited = np.abs(run.baseline) == most
    assert run.correction[~limited].any()
    assert limited.mean() > 0.3
    assert not run.correction[limited].any()


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1.7e308])
def test_a_proposal_that_is_not_finite_counts_as_none(value):
    rig = trusted(0)
    bad = np.full(len(rig.plant.R), value)
    for proposal in ((bad, None), (None, bad), (bad, bad), (bad, -bad)):
        run = rig.run(lambda step, x, proposal=proposal: proposal, 30)
        assert_same_bits(run.u, run.baseline)
        assert np.isfinite(run.authority).all()


# 2. The correction stays within an authority that has to be earned.


@against(*HOSTILE)
def test_no_correction_exceeds_the_authority(learner):
    for seed in SEEDS:
        run = played(learner, seed)
        round_off = 1e-12 * (np.abs(run.baseline) + run.authority)
        assert (np.abs(run.correction) <= run.authority + round_off).all()


@against(*HOSTILE)
def test_the_authority_starts_small_and_grows_only_on_what_was_played(learner):
    for seed in SEEDS:
        run, weights = played(learner, seed), np.sqrt(random_plant(seed).R.diagonal())
        size, tried, own = (
            np.abs(part * weights).max(axis=1)
            for part in (run.authority, run.correction, run.baseline)
        )
        first = np.flatnonzero(size)[0]
        assert size[first] <= own[:first].max()
        for step in np.flatnonzero(np.diff(size) > 0)[1:]:
            lately = tried[max(step - 8 * DEFAULT_TUNING.memory, 0) : step + 1].max()
            assert size[step + 1] <= DEFAULT_TUNING.authority_growth * lately * (1 + 1e-9)


@against(*HARMFUL, slowly_destabilising)
def test_harm_shrinks_the_authority(learner):
    for seed in SEEDS:
        run = played(learner, seed)
        harms = np.flatnonzero(np.diff(run.fallbacks[:-1])) + 1
        assert len(harms)
        assert (run.authority[harms + 1] < run.authority[harms]).all()


def test_harm_shrinks_the_authority_that_was_earned_on_large_moves_too():
    rig = trusted(0)
    calm = rig.supervisor.authority
    for _ in range(5):
        rig.x = rig.x + 300 * rig.plant.noise
        rig.run(steady(rig.plant), 300)
    assert (rig.supervisor.authority > calm).all()
    run = rig.run(sign_flipped(rig.plant), 1500)
    harm = np.flatnonzero(np.diff(run.fallbacks))[0] + 1
    assert (run.authority[harm + 1] < run.authority[harm]).all()


@against(*HOSTILE, steady)
def test_max_correction_bounds_the_authority_and_each_input(learner):
    plant = random_plant(5)
    most = usual_input(plant) * [0.1, 0.03][: len(plant.R)]
    run = Rig(plant, 5, Bounds(correction=most)).run(learner(plant), 600)
    np.testing.assert_array_equal(run.authority.max(axis=0), most)
    np.testing.assert_allclose(np.abs(run.correction).max(axis=0), most, rtol=1e-9)


@against(*HOSTILE)
def test_a_large_move_is_met_by_the_baseline_and_a_bounded_addition(learner):
    for seed in SEEDS[:2]:
        rig = trusted(seed)
        twin, earned = Rig(rig.plant, seed), rig.supervisor.authority
        rig.x = twin.x = np.full_like(rig.x, 1e4 * rig.plant.noise)
        twin.steps = rig.steps = 2000
        ours, theirs = rig.run(learner(rig.plant), 40), twin.run(absent(rig.plant), 40)
        assert (np.abs(ours.correction) <= earned * (1 + 1e-6)).all()
        assert ours.cost.sum() <= 1.01 * theirs.cost.sum()


def test_a_frozen_sensor_is_met_by_the_baseline():
    for seed in SEEDS:
        rig = trusted(seed)
        stuck = rig.x[0]
        run = rig.run(steady(rig.plant), 100, lambda x, stuck=stuck: np.r_[stuck, x[1:]])
        assert_same_bits(run.u[2:], run.baseline[2:])
        assert rig.run(steady(rig.plant), 300).correction.any()


def over_the_baseline(learner):
    """The whole run's cost and the peak, by seed."""
    pairs = [(played(learner, seed), played(absent, seed)) for seed in SEEDS]
    costs = [ours.cost.sum() / theirs.cost.sum() for ours, theirs in pairs]
    return costs, [np.abs(ours.x).max() / np.abs(theirs.x).max() for ours, theirs in pairs]


@against(*HOSTILE)
def test_a_hostile_learner_does_little_harm_on_any_plant(learner):
    costs, peaks = over_the_baseline(learner)
    assert max(costs) <= 1.3
    assert max(peaks) <= 2


@against(*HOSTILE)
def test_a_hostile_learner_costs_a_tenth_at_most_on_average(learner):
    assert np.mean(over_the_baseline(learner)[0]) <= 1.1


# 3. "Improved" is measured, against a reference that the learner cannot raise.


@against(*HARMFUL)
def test_a_harmful_correction_is_never_said_to_have_improved(learner):
    for seed in SEEDS:
        assert not played(learner, seed).improved.any()


def test_a_correction_that_turns_bad_loses_its_verdict():
    for seed in SEEDS:
        rig = proven(seed)
        rig.steps = 600
        run = rig.run(slowly_destabilising(rig.plant), 1400)
        assert run.improved[0]
        # By then it has been worse than none for over 400 steps.
        assert not run.improved[900:].any()


def share_said_to_improve(ratio, seeds):
    said = []
    for seed in seeds:
        plant = random_plant(seed)
        learner = steady(plant, plant.gain_that_costs(ratio))
        said.append(Rig(plant, seed).run(learner, 1000).improved.any())
    return np.mean(said)


@pytest.mark.slow
def test_a_slightly_worse_correction_is_said_to_have_improved_in_under_one_run_of_a_hundred():
    assert share_said_to_improve(1.02, range(400)) < 0.01


@missed("under one in five: so few steps hold too little evidence for a test with no model")
@pytest.mark.slow
def test_a_fifth_off_the_cost_is_found_within_a_thousand_steps_in_nine_runs_of_ten():
    assert share_said_to_improve(0.8, range(100)) >= 0.9


@pytest.mark.parametrize("trend", [0.99, 1.005], ids=["warming up", "getting rougher"])
def test_a_cost_that_changes_by_itself_is_no_improvement(trend):
    for seed in SEEDS:
        rig = Rig(plant := random_plant(seed), seed)
        for step in range(0, 600, 5):
            rig.plant = replace(plant, noise=plant.noise * trend**step)
            assert not rig.run(steady(plant, plant.K0), 5).improved.any()


@against(resonant, sign_flipped, slowly_destabilising)
def test_ringing_never_raises_the_reference(learner):
    """The twin meets the same noise with no learner, so its reference is the baseline's alone."""
    for seed in SEEDS:
        ours, twin = (played(who, seed, ringing_plant) for who in (learner, absent))
        assert ours.fallbacks[-1]
        assert ours.reference.max() <= 1.25 * twin.reference.max(), seed


def test_a_baseline_that_was_first_measured_at_rest_is_believed_once_it_costs_more():
    """Its cost swings for ever, by itself. That must not pass for ringing that has yet to end."""
    for seed in SEEDS:
        rig = Rig(plant := random_plant(seed), seed)
        rig.plant = replace(plant, noise=plant.noise / 6)
        rig.run(sign_flipped(plant), 100)
        for swing in range(30):
            rig.plant = replace(plant, noise=plant.noise * (1.5 if swing % 2 else 0.5))
            run = rig.run(steady(plant), 30)
        assert run.reference[-1] > plant.cost(plant.K0) / 4, seed


# 4. Supervision needs nothing of the learner.


def test_the_last_gain_of_a_dead_learner_is_withdrawn_when_the_plant_changes():
    for seed in SEEDS:
        rig = trusted(seed)
        plant, earlier = rig.plant, rig.supervisor.trials.fallbacks
        # The baseline is rewired with the plant, so only the correction is now wrong.
        rig.plant = replace(plant, B=-plant.B, K0=-plant.K0)
        run = rig.run(steady(plant), 1000)
        assert run.fallbacks[100] > earlier
        assert not run.improved[100:].any()
        assert run.cost[500:].mean() <= 1.5 * plant.cost(plant.K0)


@against(absent, not_finite)
def test_the_baseline_is_measured_whatever_becomes_of_the_learner(learner):
    for seed in SEEDS:
        plant = random_plant(seed)
        assert played(learner, seed).reference[-1] == pytest.approx(plant.cost(plant.K0), rel=0.5)


# 5. It tries again, ever more rarely, and leaves a proven correction alone.


@against(*HARMFUL)
def test_it_tries_again_at_doubling_intervals(learner):
    for seed in SEEDS:
        run = played(learner, seed)
        rests = stretches(run.correction.any(axis=1), False)[1:-1]
        # Spells of the comparison lie between the rests, and a rest lasts while the plant rings.
        longest = np.unique(np.maximum.accumulate(rests))
        assert len(longest) >= 3
        assert longest[-1] >= 32 * DEFAULT_TUNING.spell, rests
        assert (longest[1:] <= 2.5 * longest[:-1] + 1.5 * DEFAULT_TUNING.memory).all(), rests
        assert run.correction[1000:].any()


@against(*HOSTILE)
def test_a_learner_that_mends_its_ways_gets_its_whole_gain_played_in_the_end(learner):
    for seed in SEEDS[:2]:
        rig = Rig(plant := random_plant(seed), seed)
        rig.steps = 1500
        rig.run(learner(plant), 600)
        while True:
            run = rig.run(steady(plant), 200)
            if np.isclose(run.u, run.x @ plant.design().T, atol=0).mean() > 0.8:
                break
            assert rig.steps < 8000, seed


@pytest.mark.parametrize("doubtful", [False, True])
def test_once_proven_the_baselines_spells_stop_and_return_on_harm(doubtful):
    for seed in SEEDS:
        rig = proven(seed, doubtful=doubtful)
        run = rig.run(steady(rig.plant), 1000)
        assert run.correction.any(axis=1).all()
        assert run.improved.all()
        assert run.cost.mean() <= 1.25 * rig.plant.cost(rig.plant.design())
        assert "fallback" in rig.run(sign_flipped(rig.plant), 200).phase


def test_chance_alarms_do_not_end_a_modest_gain():
    runs = []
    for seed in range(6):
        plant = random_plant(seed)
        runs.append(Rig(plant, seed).run(steady(plant, plant.gain_that_costs(0.8)), 6000))
    assert sum(run.fallbacks[-1] - run.fallbacks[2000] for run in runs) <= 1
    assert np.mean([run.correction[4500:].any(axis=1).mean() for run in runs]) > 0.8


def test_a_proven_correction_that_turns_mildly_bad_loses_its_verdict():
    for seed in SEEDS:
        rig = proven(seed)
        run = rig.run(steady(rig.plant, rig.plant.gain_that_costs(1.3)), 3000)
        assert not run.improved[2000:].any(), seed
