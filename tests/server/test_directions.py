"""Known answers for how a cluster's members vary, on made-up reports with errors of one."""

import numpy as np
import pytest
from scipy.linalg import subspace_angles

from fleetlqr import load_scenario
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.maths.factors import Scores
from fleetlqr.protocol.messages import Clusters
from fleetlqr_lab import simulate
from fleetlqr_server.estimation.pooling.claims import Reports
from fleetlqr_server.estimation.pooling.pool import Options, pool

SHAPE, SIZE, SIZES, SEEDS = (4, 6), 24, np.array([30.0, 15.0]), range(4)


def family(seed, count=40):
    """The generator, the fits, and three unit axes. They vary evenly along the first two."""
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.standard_normal((SIZE, 3))).Q.T
    places = rng.uniform(-1, 1, (count, 2)) * 3**0.5 * SIZES
    return rng, places @ axes[:2] + rng.standard_normal((count, SIZE)), axes


def pooled(fits, errors=None):
    count, clusters = len(fits), Clusters.none(Dimensions(4, 2))
    grams = np.eye(6) / (np.ones(count) if errors is None else errors**2)[:, None, None]
    claims = grams, np.ones((count, 4)), np.full(count, 1e6)
    for _ in range(2):
        reports = Reports.of_regressions(fits.reshape(-1, *SHAPE), *claims)
        found = pool(reports, clusters, Options(None, 2, True), np.random.default_rng(0))
        clusters = found.clusters
    return found


def main_directions(found):
    directions = found.clusters.directions[np.argmax(found.clusters.members)].reshape(-1, SIZE)
    return directions[directions.any(axis=1)]


def assert_recovered(found, axes, least=0.75, most=1.3):
    directions = main_directions(found)
    assert subspace_angles(directions.T, axes[:2].T).max() < 0.15
    sizes = np.linalg.norm(directions @ axes[:2].T, axis=0) / SIZES
    assert least < sizes.min() and sizes.max() < most


def test_scores_are_those_of_the_joint_gaussian():
    rng = np.random.default_rng(0)
    offset, directions, root = (rng.standard_normal(s) for s in (SHAPE, (2, *SHAPE), (6, 6)))
    flat, rest = directions.reshape(2, -1), np.kron(np.eye(4), root @ root.T)
    total = rest + flat.T @ flat
    scores = Scores.of(offset, np.linalg.inv(root @ root.T), directions)
    np.testing.assert_allclose(scores.mean, flat @ np.linalg.solve(total, offset.ravel()))
    np.testing.assert_allclose(scores.covariance, np.eye(2) - flat @ np.linalg.solve(total, flat.T))
    volumes = np.linalg.slogdet([total, rest]).logabsdet
    assert scores.log_volume == pytest.approx(volumes[0] - volumes[1])


@pytest.mark.parametrize("seed", SEEDS)
def test_one_family_is_one_cluster_with_the_planted_directions(seed):
    _, fits, axes = family(seed)
    found = pooled(fits)
    assert_recovered(found, axes)
    assert (len(found.clusters.members), len(main_directions(found))) == (1, 2)
    assert found.clusters.prior.spread.max() < 0.5
    ends = np.abs(fits @ axes[:2].T).argmax(axis=0)
    assert found.unlike[ends].max() < 0.5


@pytest.mark.parametrize("seed", SEEDS)
def test_estimation_errors_are_not_taken_for_variation(seed):
    rng = np.random.default_rng(seed)
    errors = 10 ** rng.uniform(-1, 1, 40)
    assert not len(
        main_directions(pooled(errors[:, None] * rng.standard_normal((40, SIZE)), errors))
    )
    # Nor is noise that the states share, or a spread that is independent in each coefficient.
    shared = 0.95 * rng.standard_normal((40, 1, 6)) + 0.31 * rng.standard_normal((40, *SHAPE))
    assert not len(main_directions(found := pooled(shared)))
    assert np.mean(found.unlike > 0.5) < 0.2
    assert not len(main_directions(pooled(5 * rng.standard_normal((40, SIZE)))))


@pytest.mark.parametrize("seed", SEEDS[:2])
def test_distinct_kinds_stay_apart(seed):
    rng, one, axes = family(seed, 24)
    tight = 200 * axes[2] + rng.standard_normal((12, SIZE))
    other = family(seed + 100, 24)[1] - 300 * axes[2]
    labels = pooled(np.vstack([one, other, tight])).labels
    assert sorted(map(len, map(set, np.split(labels, [24, 48])))) == [1, 1, 1]
    assert len(set(labels)) == 3
    in_a_row = np.outer(np.repeat(np.arange(4), 8), 30 * axes[0]) + rng.standard_normal((32, SIZE))
    labels = pooled(in_a_row).labels
    assert len(set(labels)) == len(set(zip(labels, np.arange(32) // 8, strict=True))) == 4


@pytest.mark.parametrize("seed", SEEDS[:2])
def test_many_kinds_in_a_row_are_not_taken_for_a_family(seed):
    rng, _, axes = family(seed)
    kinds = np.repeat(np.arange(5), 20)
    labels = pooled(np.outer(kinds, 22 * axes[0]) + rng.standard_normal((100, SIZE))).labels
    assert len(set(labels)) == len(set(zip(labels, kinds, strict=True))) == 5


def test_near_kinds_of_a_small_fleet_are_not_taken_for_a_family():
    keys = {"fleet.per_cluster": 5, "learning.clusters": "auto", "schedule.epochs": 7}
    run = simulate(load_scenario(None, keys))
    assert (len(run["clusters"]), run["misclassified"]) == (3, 0)


LIES = {
    "plant, near": lambda fits, axes, signs: fits + 8 * signs * axes[2],
    "plant, far": lambda fits, axes, signs: fits + 60 * signs * axes[2],
    "shift": lambda fits, axes, signs: fits + 10 * axes[2],
    "tilt": lambda fits, axes, signs: fits + 0.5 * np.outer(fits @ axes[0], axes[2]),
    "hide far along": lambda fits, axes, signs: fits + 400 * axes[0],
    "remove": lambda fits, axes, signs: fits - fits @ axes[:2].T @ axes[:2],
}


@pytest.mark.parametrize("lie", LIES)
def test_three_liars_in_ten_leave_the_directions_to_be_found(lie):
    """They may add a direction, which costs a newcomer one more number to learn."""
    for seed in SEEDS[:2]:
        rng, fits, axes = family(seed)
        fits[:12] = LIES[lie](fits[:12], axes, rng.choice([-1, 1], (12, 1)))
        found = pooled(fits)
        assert len(main_directions(found)) <= 3
        assert_recovered(found, axes, least=0.5)
        centre = found.clusters.models[np.argmax(found.clusters.members)].ravel()
        missed = np.linalg.lstsq(main_directions(found).T, centre)[1]
        assert missed < SIZE / 4
