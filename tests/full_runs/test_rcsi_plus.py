"""Small seeded guards of the table that benchmarks/regret.py prints."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import fleets
from false_servers import LIES, simulate_false_server
from fleetlqr_client.attacks import ATTACKS
from fleetlqr_lab import simulate
from support.runs import SMALL, mean_regret, missed, runs, scenario

SEEDS = range(100, 103)
ALONE = {"learning.method": "alone"}
# The table's bounds on regret are for plants with no supervisor. With one, a `Controller` of
# release 0.5 paid this multiple, and simulated plants must do as well.
SUPERVISED = 1.4


def attacked(attack, fraction=0.3, **more):
    keys = {"attack": attack, "fraction": fraction, **more}
    return {f"adversary.{key}": value for key, value in keys.items()}


@functools.cache
def alone():
    return mean_regret(SEEDS, ALONE)


def test_identical_plants_do_far_better_together_and_are_all_classified():
    results = runs(SEEDS)
    regret = np.mean([run["regret"] for run in results])
    assert regret <= SUPERVISED * 180
    assert [run["misclassified"] for run in results] == [0, 0, 0]
    assert alone() < SUPERVISED * 700, "the baseline has become a straw man"


@missed("0.31: a fleet does not spare its plants the supervisor's first spells")
def test_identical_plants_pay_under_a_third_of_what_they_would_alone():
    assert mean_regret(SEEDS) <= 0.3 * alone()  # three seeds; the table's 0.25 is for twenty


def test_heterogeneous_plants_get_personal_models():
    results = runs(SEEDS[:2], {"fleet.heterogeneity": 0.01})
    assert np.mean([run["regret"] for run in results]) <= SUPERVISED * 350

    def loop_error(model, client):
        A, B = (np.subtract(model[part], client[f"true_{part}"]) for part in "AB")
        return np.linalg.norm(A + B @ client["K"])

    clients, clusters = results[0]["clients"], results[0]["clusters"]
    own = np.mean([loop_error(client, client) for client in clients])
    assert (
        own < np.mean([loop_error(clusters[client["cluster"]], client) for client in clients]) / 4
    )


@pytest.mark.slow
def test_more_plants_mean_less_regret():
    short = {"schedule.epochs": 8}
    seeds = range(100, 108)
    few, many = (mean_regret(seeds, short, {"fleet.per_cluster": count}) for count in (5, 20))
    assert many < few


@pytest.mark.parametrize(
    "attack", ["sign-flip", "destabilise", "cluster-hop", "inflate", "sleeper"]
)
@pytest.mark.slow
def test_thirty_percent_of_adversaries_cost_little(attack):
    (run,) = runs(SEEDS[:1], attacked(attack))
    assert run["regret"] <= SUPERVISED * 300
    assert run["misclassified"] == 0


@pytest.mark.slow
def test_the_strongest_attack_still_leaves_the_fleet_better_off_than_alone():
    assert mean_regret(SEEDS, attacked("stealth")) < 0.65 * alone()


@pytest.mark.slow
def test_liars_who_echo_one_clients_error_do_not_capture_it():
    assert (
        mean_regret(SEEDS[:2], attacked("mimic", strength=1.5, omniscient=True)) <= SUPERVISED * 300
    )


def scores(run, key):
    """Those of the liars, and those of the honest."""
    return ([c[key] for c in run["clients"] if c["honest"] == flag] for flag in (False, True))


def test_suspicion_singles_out_liars_whose_residuals_contradict_them():
    def careless(view, _):
        return replace(view.update, gradient=-5 * view.update.gradient)

    case = scenario(attacked("sign-flip"), {"seed": SEEDS[0], "schedule.epochs": 6})
    liars, honest = scores(simulate(case, attack=careless), "suspicion")
    assert (set(liars), set(honest)) == ({1}, {0})


def test_careful_liars_who_stray_far_are_singled_out_as_unlike():
    (run,) = runs(SEEDS[:1], attacked("sign-flip"), {"schedule.epochs": 6})
    liars, honest = scores(run, "unlike")
    assert min(liars) > 0.5
    assert np.mean(honest) < 0.15


@pytest.mark.parametrize("attack", ATTACKS)
def test_an_attack_is_suspected_only_if_its_lie_is_an_impossible_update(attack):
    (run,) = runs(SEEDS[:1], SMALL, attacked(attack))
    liars, _ = scores(run, "suspicion")
    assert any(liars) == (attack in ("cluster-hop", "non-finite"))


@pytest.mark.slow
def test_an_inflated_weight_buys_nothing():
    short = {"schedule.epochs": 8}
    plain, inflated = (
        mean_regret(SEEDS[:2], short, attacked("inflate", strength=factor)) for factor in (1, 1e6)
    )
    assert inflated <= plain


@pytest.mark.parametrize("attack", ["destabilise", "mimic"])
def test_a_majority_of_adversaries_is_no_worse_than_being_alone(attack):
    assert mean_regret(SEEDS[:1], attacked(attack, 0.6)) <= 1.15 * alone()


@pytest.mark.parametrize("lie", ["reversed", "hidden 0.03"])
@pytest.mark.slow
def test_a_false_server_is_found_out(lie):
    results = [simulate_false_server(scenario({"seed": seed}), LIES[lie]) for seed in SEEDS]
    assert np.mean([run["regret"] for run in results]) <= 1.15 * alone()
    assert max(client["cost_ratio"] for run in results for client in run["clients"]) < 1.5


@pytest.mark.parametrize("kinds", [1, 2, 5])
def test_the_number_of_clusters_is_found(kinds):
    keys = {"learning.clusters": "auto", "schedule.epochs": 6}
    (run,) = runs(SEEDS[:1], fleets.unicycles(kinds, 10), keys)
    assert (len(run["clusters"]), run["misclassified"]) == (kinds, 0)


def test_units_do_not_matter():
    small = {"fleet.per_cluster": 8, "schedule.epochs": 6}
    converted = mean_regret(SEEDS[:1], small, fleets.in_other_units())
    assert converted == pytest.approx(mean_regret(SEEDS[:1], small), rel=1e-5)


@pytest.mark.parametrize(
    "fleet",
    [{"fleet.plants": "cartpole", "fleet.per_cluster": 12}, fleets.random_fleet(6, 2, 1.1, 100)],
    ids=["cartpoles", "random"],
)
@pytest.mark.slow
def test_other_plants_gain_too(fleet):
    assert mean_regret(SEEDS[:1], fleet) <= 0.6 * mean_regret(SEEDS[:1], fleet, ALONE)


def test_the_oracle_ignores_adversaries_whatever_they_send():
    keys = {"learning.method": "oracle", "schedule.epochs": 6}
    loud, quiet = (runs(SEEDS[:1], keys, attacked(name))[0] for name in ("noise", "stealth"))
    assert loud["misclassified"] == 0
    assert loud["regret"] == pytest.approx(quiet["regret"], rel=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_no_valid_update_however_absurd_breaks_a_round(seed):
    def absurd(view, _):
        rng = view.rng

        def distort(values):
            size = 10.0 ** rng.choice([-300, -30, -8, 0, 0, 8, 25, 55])
            choices = values, 0 * values, -values, rng.standard_normal(values.shape), values**0
            twist = 10.0 ** rng.integers(-12, 1, values.shape) if rng.random() < 0.3 else 1
            return size * choices[rng.integers(5)] * twist

        parts = {
            name: distort(getattr(view.update, name)) for name in ("gradient", "gram", "noise")
        }
        return replace(view.update, samples=int(rng.choice([1, 50, 2**40])), **parts)

    keys = {"seed": seed, "fleet.per_cluster": 5, "schedule.epochs": 2, "network.quorum": 0.1}
    run = simulate(scenario(keys, attacked("noise", [0.2, 0.4, 0.8][seed % 3])), attack=absurd)
    assert min(run["history"]["rounds"][-5:]) == 1
    assert run["regret"] < 1500
