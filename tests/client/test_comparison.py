"""Known answers for the supervisor's estimates of the baseline's cost and a correction's lead."""

import math

import numpy as np
import pytest
from scipy import signal, stats

from fleetlqr_client.supervision.assessment import Offer
from fleetlqr_client.supervision.comparison import Evidence, saving
from fleetlqr_client.supervision.reference import Reference, Steps
from fleetlqr_client.supervision.trials import Trials
from fleetlqr_client.tuning import DEFAULT_TUNING


def evidence_of(savings, steps):
    evidence = Evidence()
    for pair in zip(savings, steps, strict=True):
        evidence = evidence.with_pair(*pair)
    return evidence


def test_a_saving_is_the_log_of_the_ratio_until_that_is_large():
    assert saving(3.0, 2.7) == pytest.approx(math.log(1 / 0.9), rel=0.01)
    assert saving(2.7, 3.0) == -saving(3.0, 2.7)
    assert (saving(1, 1e12), saving(1e12, 1), saving(0, 0)) == pytest.approx((-2, 2, 0))


@pytest.mark.parametrize("pairs", [10, 30, 100])
def test_the_lead_is_that_of_a_weighted_t_test(pairs):
    rng = np.random.default_rng(pairs)
    steps = rng.integers(200, 800, pairs)
    savings = np.r_[0.5, 0.2 + 0.25 * rng.standard_normal(pairs - 1)]
    mean = np.average(savings, weights=steps)
    error = np.sqrt(np.average((savings - mean) ** 2, weights=steps) / (pairs - 1))
    expected = stats.norm.isf(stats.t.sf(mean / error, pairs - 1))
    assert evidence_of(savings, steps).deviations == pytest.approx(expected, rel=0.04)


def test_a_few_pairs_prove_nothing_however_well_they_agree():
    assert evidence_of([1.9, 1.9], [1000, 1000]).deviations == 0
    assert 0 < evidence_of([0.1] * 4, [8] * 4).deviations < 1


def test_a_correction_that_has_fallen_behind_starts_afresh():
    good = [0.3, 0.5, 0.4, 0.6]
    assert evidence_of([0.2, -1.0, -1.0, *good], [10] * 7) == evidence_of(good, [10] * 4)


def noisy_savings(rng, ratio, lengths):
    """A step costs a squared normal error, and `ratio` times that under the correction."""
    return saving(rng.chisquare(lengths), ratio * rng.chisquare(lengths))


def test_at_one_look_a_lead_is_as_rare_as_its_deviations_say():
    """Repeated looks and fresh starts add to this rate. test_supervisor.py checks the total."""
    rng, lengths = np.random.default_rng(0), np.arange(8, 38)
    found = []
    for _ in range(5000):
        saved = noisy_savings(rng, 1, lengths)
        evidence = Evidence(len(lengths), lengths.sum(), lengths @ saved, lengths @ saved**2)
        found.append(evidence.lead > 0 and evidence.deviations > 2)
    assert np.mean(found) == pytest.approx(stats.norm.sf(2), rel=0.3)


def test_a_third_off_the_cost_is_proven_in_thirty_pairs():
    rng, lengths = np.random.default_rng(0), np.arange(8, 38)
    leads = [
        evidence_of(noisy_savings(rng, 2 / 3, lengths), lengths).deviations for _ in range(200)
    ]
    assert np.mean(np.array(leads) > DEFAULT_TUNING.proof) > 0.9


def after(reference, cost, steps, motion=None, *, flattered=False):
    spell = Steps(number=steps, cost=steps * cost, motion=steps * (motion or cost))
    return reference.with_spell(spell, DEFAULT_TUNING, flattered=flattered)


def test_the_reference_is_the_mean_over_the_steps_and_grows_surer():
    first = after(Reference(), 2.0, 10)
    second = after(first, 6.0, 30)
    assert (first.cost, second.cost) == pytest.approx((2, 5))
    assert second.doubt == pytest.approx(first.doubt / 4, rel=0.3)


def test_the_reference_forgets_at_the_rate_of_its_memory():
    memory = DEFAULT_TUNING.memory
    reference = after(Reference(), 2.0, 10 * memory)
    for _ in range(memory):
        reference = after(reference, 1.0, 1)
    assert reference.cost == pytest.approx(1 + 1 / math.e, rel=0.01)


def test_a_warm_up_does_not_linger_in_the_reference():
    trials = Trials.first(DEFAULT_TUNING)
    for cost in (1e6, 1e6, 1e6, 1.0):
        steps = trials.left
        trials.record(Steps(steps, steps * cost, motion=steps * cost), 0.0, Offer())
    assert 1 <= trials.reference.cost <= DEFAULT_TUNING.jump


@pytest.mark.parametrize("pole", [0.6, 0.9, 0.97])
def test_the_time_constant_of_a_first_order_loop_is_recovered(pole):
    errors = signal.lfilter([1], [1, -pole], np.random.default_rng(0).standard_normal(100_000))
    reference = after(Reference(), np.mean(errors**2), len(errors), np.mean(np.diff(errors) ** 2))
    assert reference.time_constant == pytest.approx(1 / (2 * (1 - pole)), rel=0.1)


def test_a_flattered_spell_counts_only_if_it_outlasts_the_good_state_that_it_was_handed():
    slow = after(Reference(), 1.0, 100, motion=1 / 30)

    def share(steps):
        plain, flattered = (after(slow, 0.5, steps, 1 / 30, flattered=f) for f in (False, True))
        return (1 - flattered.cost) / (1 - plain.cost)

    assert share(8) < 0.05
    assert share(500) > 0.95
