"""The pooling's defences, on made-up reports of one cluster whose true model is zero."""

import numpy as np
import pytest

from fleetlqr_server.estimation.pooling.claims import Reports, error_floors
from fleetlqr_server.estimation.pooling.collusion import without_colluders
from fleetlqr_server.estimation.pooling.mixture import Metric, Mixture, fitted_spread

STATES, INPUTS = 3, 2
# The last two directions are the ones that the loop hides.
VARIANCES = np.array([0.01, 0.01, 0.01, 1, 1])


def honest_fits(rng, count, spread=0.0):
    return rng.standard_normal((count, STATES, len(VARIANCES))) * np.sqrt(VARIANCES + spread)


def metric_of(fits, claims, spread):
    errors = np.diag(VARIANCES) / claims[:, None, None]
    units = np.zeros_like(fits[0]), np.ones(STATES), np.ones(len(VARIANCES))
    reports = Reports(fits, errors, np.linalg.inv(errors), *units)
    return Metric(reports, error_floors(errors, np.zeros(len(fits), int)), spread)


@pytest.mark.parametrize("liars", [0, 60])
def test_liars_who_all_report_the_centre_do_not_hide_the_spread(liars):
    fits, claims = honest_fits(np.random.default_rng(0), 200, spread=1.0), np.ones(200)
    fits[:liars], claims[:liars] = 0, 16
    shares, spread = np.ones((1, 200)), np.zeros(len(VARIANCES))
    for _ in range(10):
        metric = metric_of(fits, claims, spread)
        spread = fitted_spread(Mixture(metric, metric.means(shares), shares, np.zeros(200, int)))
    assert spread == pytest.approx(1, rel=0.3)


def doubts(shift):
    """For each of many clusters of 20, of which 6 add this shift where the loop hides it."""
    rng, found = np.random.default_rng(0), []
    for _ in range(40):
        fits = honest_fits(rng, 20)
        if shift:
            fits[:6, 0, -1] = shift
        metric = metric_of(fits, np.ones(20), np.zeros(len(VARIANCES)))
        found.append(without_colluders(metric, np.ones(20), INPUTS)[1][-1, -1])
    return np.array(found)


def test_a_shift_that_hides_among_all_directions_shows_in_the_hidden_ones():
    assert np.median(doubts(0)) == 0
    assert np.mean(doubts(3) > 0.02) > 0.75


def test_few_honest_members_in_many_dimensions_are_seldom_turned_down():
    """Their main axis has a variance near 7 by chance, and 48 coefficients make six states."""
    rng, shares = np.random.default_rng(0), []
    for fits in rng.standard_normal((40, 16, 6, 8)):
        errors = np.tile(np.eye(8), (16, 1, 1))
        reports = Reports(fits, errors, errors, np.zeros((6, 8)), np.ones(6), np.ones(8))
        metric = Metric(reports, errors / 4, np.zeros(8))
        shares.append(without_colluders(metric, np.ones(16), 2)[0])
    assert np.mean(np.array(shares) < 0.5) < 0.06
