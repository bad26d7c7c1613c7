"""The aggregation rules against naive versions, their resilience bounds and hostile input."""

import tracemalloc
from itertools import combinations
from math import sqrt

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

from fleetlqr.aggregation import PRE_AGGREGATIONS, RULES, aggregate, distances, tolerated
from fleetlqr.aggregation.diameter import EXACT_UP_TO, uncovered
from fleetlqr.errors import InputError

ROBUST = [name for name in RULES if name != "mean"]
BOUNDED = [name for name in ROBUST if name != "centred-clipping"]  # those with a known λ
PRES = [None, *PRE_AGGREGATIONS]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def diameter(vectors):
    return norm(vectors[:, None] - vectors, axis=2).max()


def nearest(vectors, centre, count):
    return np.array(sorted(vectors, key=lambda vector: norm(vector - centre))[:count])


def by_krum_score(x, f):
    return sorted(x, key=lambda vector: np.sum((nearest(x, vector, len(x) - f) - vector) ** 2))


NAIVE = {
    "mean": lambda x, f: sum(x) / len(x),
    "trimmed-mean": lambda x, f: [np.mean(sorted(c)[f : len(x) - f]) for c in x.T],
    "median": lambda x, f: [(sorted(c)[len(x) // 2] + sorted(c)[~(len(x) // 2)]) / 2 for c in x.T],
    "meamed": lambda x, f: [nearest(c, np.median(c), len(x) - f).mean() for c in x.T],
    "mda": lambda x, f: min(map(np.array, combinations(x, len(x) - f)), key=diameter).mean(axis=0),
    "krum": lambda x, f: by_krum_score(x, f)[0],
    "multi-krum": lambda x, f: np.mean(by_krum_score(x, f)[: len(x) - f], axis=0),
}


@pytest.mark.parametrize("name", NAIVE)
def test_rule_matches_its_naive_version(name, rng, monkeypatch):
    monkeypatch.setattr(distances, "BLOCK_ENTRIES", 30)
    for n in range(4, 13):
        for f in range((n + 1) // 2):
            x = rng.normal(size=(n, 3))
            assert_allclose(RULES[name](x, f), NAIVE[name](x, f), atol=1e-12)


def test_geometric_median_matches_plain_weiszfeld(rng):
    for n in (6, 11, 40):
        x = rng.normal(size=(n, 5))
        point = x.mean(axis=0)
        for _ in range(500):
            point = np.average(x, axis=0, weights=1 / norm(x - point, axis=1))
        assert_allclose(RULES["geometric-median"](x, 0), point, atol=1e-7)


@pytest.mark.parametrize("degrees", [60, 119, 119.99, 120.01, 150])
def test_geometric_median_of_a_triangle_is_its_fermat_point(degrees):
    half = np.radians(degrees / 2)
    x = np.array([[0, 0], [np.cos(half), np.sin(half)], [np.cos(half), -np.sin(half)]])
    expected = [max(np.cos(half) - np.sin(half) / sqrt(3), 0), 0]
    assert_allclose(RULES["geometric-median"](x, 0), expected, atol=1e-9)


def test_geometric_median_leaves_a_tight_group_that_is_not_the_optimum(rng):
    x = np.vstack([1e-14 * rng.normal(size=(2, 5)), np.eye(5)])
    offsets = x - RULES["geometric-median"](x, 0)
    assert norm((offsets / norm(offsets, axis=1, keepdims=True)).sum(axis=0)) < 1e-7


def test_vertex_cover_search_agrees_with_brute_force(rng):
    for density in np.linspace(0.1, 0.8, 40):
        edges = np.triu(rng.random((9, 9)) < density, 1)
        edges |= edges.T
        subsets = (s for size in range(9, 0, -1) for s in combinations(range(9), size))
        least = 9 - len(next(s for s in subsets if not edges[np.ix_(s, s)].any()))
        left = uncovered(edges, least)
        assert len(left) == 9 - least
        assert not edges[np.ix_(left, left)].any()
        assert uncovered(edges, least - 1) == []


def test_large_mda_averages_the_smallest_ball(rng):
    x = rng.normal(size=(EXACT_UP_TO + 1, 3))
    balls = (nearest(x, centre, len(x) - 20) for centre in x)
    smallest = min(balls, key=lambda ball: norm(ball[-1] - ball[0]))
    assert_allclose(RULES["mda"](x, 20), smallest.mean(axis=0))


def coefficient(name, n, f, d):
    delta = min(2 * sqrt(n - f), sqrt(d))
    return {
        "trimmed-mean": f / (n - f) * delta,
        "median": n / (2 * (n - f)) * delta,
        "geometric-median": 1 + (n - f) / sqrt((n - 2 * f) * n),
        "meamed": 2 * f / (n - f) * delta,
        "mda": (2 if n <= EXACT_UP_TO else 3) * f / (n - f),
        "krum": 1 + sqrt((n - f) / (n - 2 * f)),
        "multi-krum": 1 + sqrt((n - f) / (n - 2 * f)),
    }[name]


def attacks(n, f, d, rng):
    """Honest vectors, and all n with the bad ones near, at the edge of and far from them."""
    two_camps = np.outer(np.arange(n - f) < f, np.ones(d))
    for honest in (rng.normal(size=(n - f, d)), two_camps):
        edge = honest[honest.sum(axis=1).argmin()]
        for reach in diameter(honest) / sqrt(d) * np.array([0, 0.5, 0.99, 2, 1e6]):
            for shape in (np.ones((f, d)), rng.normal(size=(f, d))):
                yield honest, rng.permutation(np.vstack([honest, edge - reach * shape]))


def worst_ratio(rule, n, f, d, rng):
    return max(
        norm(rule(x, f) - honest.mean(axis=0)) / diameter(honest)
        for honest, x in attacks(n, f, d, rng)
    )


@pytest.mark.parametrize("name", BOUNDED)
@pytest.mark.parametrize(
    ("n", "f", "d"), [(3, 1, 1), (7, 3, 2), (20, 1, 1), (20, 6, 15), (41, 20, 15), (90, 27, 3)]
)
def test_robust_rule_meets_its_resilience_bound(name, n, f, d, rng):
    assert worst_ratio(RULES[name], n, f, d, rng) <= coefficient(name, n, f, d) + 1e-9


def test_mean_breaks_every_resilience_bound(rng):
    loosest = max(coefficient(name, 20, 1, 15) for name in BOUNDED)
    assert worst_ratio(RULES["mean"], 20, 1, 15, rng) > loosest


@pytest.mark.parametrize("pre", PRES)
@pytest.mark.parametrize("name", ROBUST)
def test_poison_never_reaches_the_output(name, pre, rng):
    poisons = [np.nan, np.inf, -np.inf, 1e300, -1.7e308, 1e100, -1e99]
    for n, f in [(3, 1), (20, 4), (21, 10), (80, 19)]:
        for poison in [*poisons, rng.choice(poisons, size=(f, 1))]:
            x = 5 + rng.uniform(-1, 1, size=(n, 4))
            x[:f, : rng.integers(1, 5)] = poison
            assert norm(aggregate(rng.permutation(x), f / n, name, pre, rng) - 5) < 10


@pytest.mark.parametrize("name", ROBUST)
def test_more_poison_than_tolerated_is_still_dropped(name, rng):
    x = np.array([[np.nan, 0], [1, 2], [0, np.inf]])
    assert_array_equal(aggregate(x, 0, name, None, rng), [1, 2])
    assert_array_equal(aggregate(x[::2], 0, name, None, rng), [0, 0])


def test_mean_passes_poison_on_without_a_warning(rng):
    x = np.array([[np.inf, 1.7e308], [-np.inf, 1.7e308]])
    assert_array_equal(aggregate(x, 0.3, "mean", None, rng), [np.nan, np.inf])


@pytest.mark.parametrize("pre", PRES)
@pytest.mark.parametrize("name", RULES)
def test_result_follows_a_change_of_scale_or_origin(name, pre, rng):
    def run(vectors):
        return aggregate(vectors, 0.2, name, pre, np.random.default_rng(1))

    x = rng.normal(size=(21, 15))
    for scale in (1e-12, 1e12):
        assert_allclose(run(scale * x) / scale, run(x), atol=1e-8)
    assert_allclose(run(x + 1e8) - 1e8, run(x), atol=1e-5)


@pytest.mark.parametrize("pre", PRES)
@pytest.mark.parametrize("name", RULES)
def test_tiny_groups_give_a_value_in_their_range(name, pre, rng):
    for n in range(1, 6):
        for share in (0, 0.3, 0.49, 1):
            x = rng.normal(size=(n, 1))
            assert x.min() - 1e-12 <= aggregate(x, share, name, pre, rng).item() <= x.max() + 1e-12
            assert_allclose(aggregate(np.full((n, 2), 3.0), share, name, pre, rng), [3, 3])


@pytest.mark.parametrize(("name", "pre"), [("krum", None), ("mda", None), ("median", "nnm")])
def test_a_large_fleet_needs_no_full_distance_matrix(name, pre, rng):
    x = rng.normal(size=(3000, 15))
    tracemalloc.start()
    aggregate(x, 0.3, name, pre, rng)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_nnm_matches_its_naive_version(rng, monkeypatch):
    monkeypatch.setattr(distances, "BLOCK_ENTRIES", 50)
    x = rng.normal(size=(13, 3))
    expected = [nearest(x, vector, 9).mean(axis=0) for vector in x]
    assert_allclose(PRE_AGGREGATIONS["nnm"](x, 4, rng), expected)


def test_bucketing_pairs_vectors_only_while_most_buckets_stay_honest(rng):
    for n in range(1, 20):
        for f in range((n + 1) // 2):
            members = PRE_AGGREGATIONS["bucketing"](np.eye(n), f, rng)
            assert len(members) > 2 * f
            assert len(members) == ((n + 1) // 2 if n > 4 * f else n)
            assert_array_equal((members > 0).sum(axis=0), 1)
            assert_array_equal(members.sum(axis=1), 1)


@pytest.mark.parametrize(
    ("share", "n", "f"), [(0.29, 100, 29), (0.299, 100, 29), (0.5, 10, 4), (0.4, 2, 0), (0, 9, 0)]
)
def test_tolerated_rounds_down_to_a_minority(share, n, f):
    assert tolerated(share, n) == f


@pytest.mark.parametrize(("share", "trimmed"), [(0, 0), (0.01, 1), (0.3, 7), (0.49, 9)])
def test_trimmed_mean_trims_the_papers_margin(share, trimmed, rng):
    x = rng.normal(size=(20, 3))
    result = aggregate(x, share, "trimmed-mean", None, rng)
    assert_allclose(result, NAIVE["trimmed-mean"](x, trimmed))


def test_own_rule_gets_the_vectors_and_f(rng):
    assert_array_equal(aggregate(np.eye(10), 0.3, lambda x, f: x[f], None, rng), np.eye(10)[3])


@pytest.mark.parametrize("returned", [np.zeros(2), np.zeros((1, 3)), None, "text"])
def test_own_rule_with_a_wrong_result_is_named(returned, rng):
    def crooked(vectors, f):
        return returned

    with pytest.raises(InputError, match=r"crooked must return numbers of shape \(3,\)"):
        aggregate(np.eye(3), 0.3, crooked, None, rng)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.eye(3), 0.1, "crum", None), "'crum'.*multi-krum"),
        ((np.eye(3), 0.1, "krum", "mix"), "'mix'.*nnm, bucketing"),
        ((np.eye(3), -0.1, "krum", None), "share"),
        ((np.eye(3), np.nan, "krum", None), "share"),
        ((np.zeros((0, 3)), 0.1, "krum", None), "shape"),
        ((np.zeros(3), 0.1, "krum", None), "shape"),
    ],
)
def test_bad_arguments_are_explained(arguments, message, rng):
    with pytest.raises(InputError, match=message):
        aggregate(*arguments, rng)
