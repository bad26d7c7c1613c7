"""Which small clusters are withheld, on made-up reports: 32 about zero, and 14 some way off."""

import numpy as np
import pytest

from fleetlqr_server.estimation.pooling.claims import Reports
from fleetlqr_server.estimation.pooling.collusion import satellites
from fleetlqr_server.estimation.pooling.mixture import Metric, best_mixture


def withheld(gap, *, error=1.0, stray=None, stray_error=1.0):
    """The few claim this `error`, and the many 1. One of the many may `stray` towards the few."""
    places, errors = np.repeat([0.0, gap], [32, 14]), np.repeat([1, error], [32, 14])
    fits = errors[:, None, None] * np.random.default_rng(0).standard_normal((46, 4, 6))
    if stray is not None:
        fits[0], places[0], errors[0] = 0, stray, stray_error
    fits[:, 0, 0] += places
    grams = np.eye(6) / errors[:, None, None] ** 2
    reports = Reports.of_regressions(fits, grams, np.ones((46, 4)), np.full(46, 1e6))
    starts = np.array([[reports.fits[1:32].mean(axis=0), reports.fits[32:].mean(axis=0)]])
    mixture = best_mixture(Metric(reports, np.zeros_like(grams), np.zeros(6)), starts)
    assert mixture.shares.sum(axis=1) == pytest.approx([32, 14], abs=1.5)
    return satellites(mixture).tolist()


def test_a_small_kind_beside_a_large_one_is_offered():
    assert withheld(11) == [False, False]


@pytest.mark.parametrize("error", [0.5, 1])
def test_liars_who_draw_a_member_away_are_withheld(error):
    assert withheld(11, error=error, stray=6.5) == [False, True]


def test_so_are_vague_liars_round_a_vague_member_far_outside_the_errors_of_the_rest():
    assert withheld(22, error=2, stray=13, stray_error=2) == [False, True]


def test_one_vague_report_does_not_hide_a_distant_kind():
    assert withheld(40, stray=30, stray_error=10) == [False, False]
