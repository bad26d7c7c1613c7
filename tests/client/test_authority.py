"""What a part of a spell earns or loses, with its costs given step by step."""

import pytest

from fleetlqr_client.supervision.assessment import Offer, Phase
from fleetlqr_client.supervision.reference import Reference, Steps
from fleetlqr_client.supervision.trials import Trials
from fleetlqr_client.tuning import DEFAULT_TUNING

FEEDBACK, TEST_SIGNAL = Offer(feedback=True), Offer(test_signal=True)


def on_trial(steps, offer=FEEDBACK, time_constant=64):
    """A part of so many steps begins, with an authority of 1. The baseline costs 1 a step."""
    trials = Trials.first(DEFAULT_TUNING)
    trials.reference = Reference(1.0, 1 / time_constant, 0.01, 256, time_constant)
    trials.phase, trials.left, trials.age, trials.authority.size = Phase.TRIAL, steps, 1000, 1.0
    trials.offer, trials.had_feedback = offer, offer.feedback
    return trials


def play(trials, steps, cost, size=0.0, shaken=1.0):
    for _ in range(steps):
        step = Steps(1, cost, 0.0, shaken * trials.reference.motion, 0.0, size)
        trials.record(step, max(0.0, trials.excess + cost - trials.tolerated), trials.offer)


@pytest.mark.parametrize(("end", "authority"), [(0.1, 3), (30, 1)], ids=["good", "bad"])
def test_a_long_good_part_earns_authority_only_if_it_ends_well(end, authority):
    trials = on_trial(2048)
    play(trials, 1000, 0.1, size=0.3)
    play(trials, 1 + DEFAULT_TUNING.spell, end, size=1.0)
    assert (trials.part.number, trials.fallbacks) == (0, 0)
    assert trials.authority.size == authority


@pytest.mark.parametrize(("shaken", "grows"), [(1, True), (17, False)])
def test_a_new_size_that_sets_the_plant_ringing_earns_nothing_before_its_cost_shows(shaken, grows):
    trials = on_trial(8)
    play(trials, 8, 1.0, size=1.0, shaken=shaken)
    assert (trials.authority.size > 1) == grows


@pytest.mark.parametrize(("cost", "harm"), [(8, 0), (50, 1)], ids=["creeping", "leaping"])
def test_on_a_slow_plant_savings_excuse_an_alarm_that_creeps_but_not_one_that_leaps(cost, harm):
    trials = on_trial(2048, time_constant=32)
    trials.comparison.tried, trials.comparison.cost = 512, 0.05
    play(trials, 1000, 0.05, size=0.3)
    trials.excess = trials.allowance
    play(trials, 1, cost, size=0.3)
    assert (trials.phase, trials.fallbacks) == (Phase.FALLBACK, harm)


def test_ringing_that_a_test_signal_has_left_raises_the_reference_only_so_far():
    def reference_after(cost):
        trials = on_trial(8, TEST_SIGNAL, time_constant=4)
        play(trials, 8, 1.5, size=1.0, shaken=3)
        assert trials.phase is Phase.BASELINE
        play(trials, 12, cost, shaken=10)
        return trials.reference.cost

    assert 1 < reference_after(100) == pytest.approx(reference_after(10))
    assert reference_after(100) < 1.05
