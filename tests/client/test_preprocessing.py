"""Known answers for the tests that decide which rows a plant learns from."""

from itertools import permutations

import numpy as np
import pytest

from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.maths.misfit import misfit
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr.protocol.messages import Clusters
from fleetlqr_client.learning.conversation import STANDING
from fleetlqr_client.learning.learner import Learner
from fleetlqr_client.learning.policy import Task
from fleetlqr_client.learning.preprocessing.change_detection import ChangeDetector
from fleetlqr_client.learning.preprocessing.screening import Screening

MODEL, NOISE = np.array([[0.7, 0.1, 0.0], [-0.1, 0.6, 0.5]]), 0.1
SIMILAR = MODEL + np.array([[0, 0, 0.25], [0, 0, -0.25]])
TASK = Task(np.eye(2), np.eye(1), np.zeros((1, 1, 2)))
NONE = Clusters.none(TASK.dimensions)


def trajectory(seed, *stretches):
    """Rows [x; u; x'], for stretches of (steps, model, load)."""
    rng, x, rows = np.random.default_rng(seed), np.zeros(2), []
    for steps, model, load in stretches:
        for draw in rng.standard_normal((steps, 3)):
            z = np.array([*x, 0.3 * draw[0]])
            x = model @ z + load + NOISE * draw[1:]
            rows.append([*z, *x])
    return np.array(rows)


def screened(rows):
    learner = Learner(TASK, STANDING)
    screening = Screening(learner)
    for part in np.split(rows, len(rows) // 20):
        screening.take(part)
    return learner, screening


def first_change(rows, clusters=NONE, look=12, start=300, task=TASK):
    """The number of rows that had been seen when a change was found, and that change."""
    detector, (z, x) = ChangeDetector(task), np.hsplit(rows, [task.dimensions.regressors])
    detector.add(z[:start], x[:start])
    for end in range(start + look, len(rows) + 1, look):
        detector.add(z[end - look : end], x[end - look : end])
        fit = Fit(Sums.of(z[None, :end], x[None, :end]))
        if (change := detector.change(fit, clusters)) is not None:
            return end, change
    return np.inf, None


def kinds(*models):
    return Clusters(np.array(models), (20,) * len(models))


def test_ordinary_rows_are_all_kept():
    for seed in range(5):
        learner, screening = screened(trajectory(seed, (600, MODEL, 0)))
        assert (learner.data.sums.samples[0], screening.changes) == (600, 0)


@pytest.mark.parametrize("when", [5, 219, 230], ids=["before any model", "between looks", "later"])
@pytest.mark.parametrize("size", [5, 1e6])
def test_exactly_the_rows_that_hold_a_false_reading_are_left_out(when, size):
    rows = trajectory(0, (400, MODEL, 0))
    rows[when, 3] += size
    rows[when + 1, 0] += size
    learner, screening = screened(rows)
    # The second of them misses too, so the row after it is left out for what it might hold.
    clean = np.delete(rows, [when, when + 1, when + 2], axis=0)[None]
    expected = Sums.of(clean[..., :3], clean[..., 3:])
    np.testing.assert_allclose(learner.data.sums.moments, expected.moments, atol=1e-9)
    assert screening.changes == 0


def test_a_new_load_is_found_and_measured():
    changes = [
        first_change(trajectory(seed, (600, MODEL, 0), (120, MODEL, [0, 0.15])))
        for seed in range(10)
    ]
    assert all(600 < end <= 648 for end, _ in changes)
    loads = [change.load for _, change in changes if change.load is not None]
    assert len(loads) >= 8
    np.testing.assert_allclose(np.mean(loads, axis=0), [0, 0.15], atol=0.04)


def test_new_dynamics_are_found_and_not_taken_for_a_load():
    for seed in range(10):
        end, change = first_change(trajectory(seed, (600, MODEL, 0), (120, MODEL * [1, 1, 0], 0)))
        assert 600 < end <= 660
        assert change.load is None
        assert change.since.samples[0] <= end - 600 + 36


def test_a_kind_that_the_fleet_knows_is_found_sooner_than_other_dynamics():
    delays = [
        [first_change(rows, clusters)[0] - 600 for clusters in (kinds(MODEL, SIMILAR), NONE)]
        for rows in (trajectory(seed, (600, MODEL, 0), (240, SIMILAR, 0)) for seed in range(10))
    ]
    assert np.min(delays) > 0
    known, unknown = np.median(delays, axis=0)
    assert known < unknown < np.inf


def test_the_order_of_the_clusters_makes_no_difference():
    rows = trajectory(0, (600, MODEL, 0), (240, SIMILAR, 0))
    found = [first_change(rows, kinds(*order)) for order in permutations([MODEL, SIMILAR, -MODEL])]
    assert found[0][0] < first_change(rows)[0]
    for end, change in found[1:]:
        assert end == found[0][0]
        np.testing.assert_array_equal(change.since.moments, found[0][1].since.moments)


def test_clusters_that_swap_places_as_a_plant_runs_are_no_change():
    learner, rows = Learner(TASK, STANDING), trajectory(0, (1000, MODEL, 0))
    screening, models = Screening(learner), np.array([MODEL, MODEL * [1, 1, 0.5], -MODEL])
    for look, part in enumerate(np.split(rows, 50)):
        learner.conversation.clusters = kinds(*np.roll(models, look, axis=0))
        screening.take(part)
    assert (learner.data.sums.samples[0], screening.changes) == (1000, 0)


@pytest.mark.parametrize("runs", [10, pytest.param(200, marks=pytest.mark.slow)])
def test_false_alarms_come_less_than_once_in_twenty_thousand_steps(runs):
    clusters = kinds(MODEL, MODEL * [1, 1, 0.8], MODEL * [0.9, 1, 1])
    alarms = [
        first_change(trajectory(seed, (3000, MODEL, 0)), clusters, 60, 60)[1] is not None
        for seed in range(runs)
    ]
    assert sum(alarms) < 3000 * runs / 20_000


def test_a_slow_plant_with_many_states_is_seldom_taken_to_have_changed():
    """Twelve random walks. Their statistic is far larger by chance than a fast plant's."""
    rng, alarms = np.random.default_rng(0), 0
    task = Task(np.eye(12), np.eye(2), np.zeros((1, 2, 12)))
    for _ in range(12):
        u = rng.standard_normal((1001, 2))
        x = np.cumsum(u @ rng.standard_normal((2, 12)) + rng.standard_normal((1001, 12)), axis=0)
        rows = np.hstack([x[:-1], u[1:], x[1:]])
        alarms += first_change(rows, Clusters.none(task.dimensions), 60, 120, task)[1] is not None
    assert alarms <= 2


def test_a_slow_plant_with_many_states_is_seldom_taken_for_a_misfit_while_it_is_young():
    """Random walks from rest, looked at after every six rows."""
    rng, suspected = np.random.default_rng(0), 0
    for _ in range(40):
        u = rng.standard_normal((101, 2))
        x = np.cumsum(u @ rng.standard_normal((2, 6)) + rng.standard_normal((101, 6)), axis=0)
        z = np.hstack([x[:-1], u[1:]])
        looks = (misfit(z[:n], x[1 : n + 1], Dimensions(6, 2), n // 6) for n in range(30, 100, 6))
        suspected += any(look.inflation > 2 for look in looks)
    assert suspected <= 2


def test_halves_that_disagree_are_a_misfit():
    rows = trajectory(0, (200, MODEL, 0), (200, SIMILAR, 0))
    assert misfit(rows[:, :3], rows[:, 3:], TASK.dimensions).inflation > 4


def test_after_new_dynamics_the_old_rows_go():
    other = MODEL * [1, 1, -1]
    learner, screening = screened(trajectory(0, (1000, MODEL, 0), (300, other, 0)))
    assert screening.changes >= 1
    np.testing.assert_allclose(learner.fit.model[0], other, atol=0.1)


def test_after_a_new_load_the_old_rows_stay():
    learner, screening = screened(trajectory(0, (1000, MODEL, 0), (300, MODEL, [0, 0.15])))
    # Only the block in which the load began is left out.
    assert learner.data.sums.samples[0] >= 1290
    assert (screening.changes, screening.loads) == (0, 1)
    np.testing.assert_allclose(learner.fit.model[0], MODEL, atol=0.06)
    np.testing.assert_allclose(learner.fit.offset(learner.fit.model)[0], [0, 0.15], atol=0.03)
