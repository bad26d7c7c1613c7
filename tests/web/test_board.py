"""From a fleet to its page and its metrics, with no socket."""

import pickle
import re
import time
from dataclasses import replace

import numpy as np
import pytest
from prometheus_client import CollectorRegistry, generate_latest

from fleetlqr.protocol.conditions import Activity, Condition, Trouble
from fleetlqr.protocol.messages import Clusters, Prior, Telemetry
from fleetlqr_lab.web import model_map
from fleetlqr_lab.web.board import Board
from fleetlqr_lab.web.live_page import LivePage, Query
from fleetlqr_lab.web.metrics import FleetCollector
from fleetlqr_lab.web.timeline import Series
from fleetlqr_lab.web.view import Deltas
from support.network import Network
from support.runs import scenario
from support.standing_network import StandingNetwork
from support.web import samples

FLEET = {"fleet.per_cluster": 6}
STANDING = FLEET | {"schedule.standing": True}
LIARS = {"adversary.fraction": 0.17, "adversary.attack": "sign-flip"}


class Watcher:
    def __init__(self):
        self.board, self._deltas = Board(), Deltas()
        self._page, self._registry = LivePage("fleet", self.board), CollectorRegistry()
        self._registry.register(FleetCollector(self.board))

    def look(self, fleet):
        self.sent = self._deltas.of(fleet.snapshot())
        self.board.take(pickle.loads(pickle.dumps(self.sent)))
        return self.board.view

    def page(self, **query):
        return self._page.render(Query.of(query)).decode()

    def listed(self, **query):
        return re.findall(r'<tr data-key="([^"]*)"', self.page(**query))

    def metrics(self):
        return samples(generate_latest(self._registry).decode())


def standing(keys=None, seconds=1):
    network = StandingNetwork(scenario(STANDING, keys or {}), chore_seconds=0.07)
    network.connect()
    network.run(seconds)
    return network


def off_shore(view):
    spots, radius = view.placement.spots.items(), view.placement.radius
    return {name for name, s in spots if np.hypot(s.x - s.island.x, s.y - s.island.y) > radius}


def liars(view):
    return {client.name for client in view.run.clients if not client.honest}


def test_a_standing_fleet_shows_its_kinds_and_its_liars():
    watcher, network = Watcher(), standing(LIARS, seconds=5)
    view = watcher.look(network.fleet)
    assert off_shore(view) == liars(view) == set(watcher.listed(show="set aside"))
    assert set(watcher.listed()[:3]) == liars(view)
    islands = {(c.true_cluster, view.placement.spots[c.name].island) for c in view.run.clients}
    assert len(islands) == len(view.placement.islands) == 3
    found = watcher.metrics()
    counts = [found[f"fleetlqr_{name}"] for name in ("members", "clusters", "suspects")]
    assert counts == [18, 3, 0]
    rounds = network.fleet.membership.consensus.poolings
    assert found["fleetlqr_rounds_total"] == rounds > 5
    assert found["fleetlqr_round_duration_seconds_sum"] == pytest.approx(0.07 * rounds)
    assert found["fleetlqr_round_duration_seconds_bucket 0.05"] == 0
    assert found["fleetlqr_round_duration_seconds_bucket 0.1"] == rounds
    assert not [name for name in found if "plant" in name]


def test_liars_whose_residuals_are_false_are_shown_and_counted_as_suspected():
    watcher = Watcher()
    view = watcher.look(standing(LIARS | {"adversary.attack": "cluster-hop"}, seconds=5).fleet)
    assert set(watcher.listed(show="suspected")) == liars(view)
    assert watcher.metrics()["fleetlqr_suspects"] == 3


@pytest.mark.parametrize("method", ["rcsi", "rcsi-plus"])
def test_a_run_with_a_horizon_shows_what_its_report_will(method, tmp_path):
    keys = {"learning.method": method, "learning.warm_start": 0.01, "schedule.epochs": 5}
    watcher, network = Watcher(), Network(scenario(FLEET, LIARS, keys), tmp_path)
    assert "Waiting for 18 clients" in watcher.look(network.federation).state
    assert "No plant has joined yet" in watcher.page()
    network.connect()
    summary = network.run()
    view = watcher.look(network.federation)
    assert (view.run.regret, view.over) == (summary["regret"], True)
    assert list(view.entries.values()) == summary["clients"]
    assert liars(view) <= off_shore(view)
    assert len(off_shore(view)) <= 4
    assert "time step (logarithmic)" in watcher.page()
    found = watcher.metrics()
    assert found["fleetlqr_rounds_total"] == sum(summary["history"]["rounds"])
    assert found["fleetlqr_journal_writes_total"] >= len(summary["history"]["rounds"])


def marks(page):
    found = re.findall(r"translate\(([\d.]+) 210\) rotate.*\n<text[^>]*>([^<]*)", page)
    return sorted((float(x), label) for x, label in found)


def test_the_time_axis_marks_who_arrived_and_who_was_set_aside():
    watcher, network = Watcher(), StandingNetwork(scenario(STANDING, LIARS))
    late = ["plant-005", "plant-011", "plant-017"]

    def look_at(second):
        watcher.board.started = time.monotonic() - second
        watcher.look(network.fleet)

    look_at(0)
    network.connect(*(name for name in network.plants if name not in late))
    network.run(5)
    look_at(10)
    network.connect(*late)
    look_at(40)
    network.run(5)
    look_at(60)
    look_at(99)
    # The axis has 100 s between 56 and 384.
    assert marks(watcher.page()) == [
        (pytest.approx(56 + 3.28 * second, abs=3), label)
        for second, label in [(10, "15 arrived"), (40, "3 arrived"), (60, "3 set aside")]
    ]
    assert "<b>rcsi-plus</b> · Rule: <b>its own filter</b>" in watcher.page()

    # A page that starts anew does not know when its members came.
    watcher = Watcher()
    look_at(1)
    assert [label for _, label in marks(watcher.page())] == ["3 set aside"]


@pytest.mark.parametrize(
    ("method", "keys", "rule", "sets_aside"),
    [
        ("rcsi", {}, "trimmed-mean", True),
        ("rcsi", {"learning.aggregator": "mean"}, "mean", False),
        ("rcsi", {"learning.max_adversaries": 0}, "mean", False),
        ("rcsi", {"learning.max_adversaries": 0, "learning.aggregator": "mda"}, "mda", False),
        ("rcsi-plus", {"learning.aggregator": "mean"}, "mean", False),
    ],
)
def test_the_page_names_the_rule_and_only_a_resilient_one_sets_aside(
    method, keys, rule, sets_aside, tmp_path
):
    start = {"learning.method": method, "learning.warm_start": 0.01, "schedule.epochs": 3}
    watcher, network = Watcher(), Network(scenario(FLEET, LIARS, start, keys), tmp_path)
    watcher.look(network.federation)
    network.connect()
    watcher.look(network.federation)
    network.run()
    view = watcher.look(network.federation)
    assert any(client.unlike > 0.5 for client in view.run.clients)
    page = watcher.page(plant="plant-005")
    assert f"<b>{method}</b> · Rule: <b>{rule}</b>" in page
    assert ("set aside" in page) == ("counts for little" in page) == sets_aside
    assert bool(watcher.metrics()["fleetlqr_attention_members set_aside"]) == sets_aside
    first, *later = marks(page)
    assert first == (56, "18 arrived")
    last_step = re.search(r'([\d.]+),[\d.]+"/></g>', page)[1]
    assert [x for x, _ in later] == [float(last_step)] * sets_aside


def test_deltas_hold_only_who_has_changed_and_lose_nothing():
    watcher, network = Watcher(), standing()
    watcher.look(network.fleet)
    network.disconnect("plant-001")
    network.fleet.remove({"plant-002"})
    view = watcher.look(network.fleet)
    assert list(watcher.sent.snapshot.members) == ["plant-001"]
    assert view.entries == Watcher().look(network.fleet).entries
    assert watcher.listed(show="gone quiet") == ["plant-001"]
    assert "plant-002" not in watcher.board.plants
    assert "no member of that name" in watcher.page(plant="plant-002")
    network.now += 70
    assert len([c for c in watcher.look(network.fleet).concerns.values() if c]) == 17


def test_a_real_plants_warnings_and_history():
    watcher, fleet = Watcher(), standing().fleet
    fleet.receive("plant-003", Telemetry(0, 0, None, None))
    watcher.look(fleet)
    before = watcher.metrics()["fleetlqr_fallbacks_total"]
    for fallbacks, activity, troubles, cost in [
        (2, Activity.FALLBACK, (Trouble.CHANGED, Trouble.SATURATED), 4.0),
        (0, Activity.TRIAL, (), 3.0),
        (1, Activity.IMPROVED, (), 1.0),
    ]:
        condition = Condition(activity, troubles, cost, 4.0)
        gain = np.full((2, 3), 0.125)
        fleet.receive("plant-003", Telemetry(0, fallbacks, None, gain, condition=condition))
        view = watcher.look(fleet)
        if troubles:
            assert view.concerns["plant-003"] == ["changed", "saturated", "on K0"]
            assert "raise R, or widen input_limits" in watcher.page(plant="plant-003")
    assert list(watcher.board.fleet.series["measured"].values) == [1, 0.75, 0.25]
    page = watcher.page(plant="plant-003")
    assert "no longer changed, no longer saturated, no longer on K0" in page
    assert "0.125" in page
    # It restarted in between, and a counter must not fall.
    assert watcher.metrics()["fleetlqr_fallbacks_total"] == before + 3


@pytest.mark.parametrize("size", [0.0, 1e-300, -1e29, 1e299, np.inf, np.nan])
def test_no_number_from_a_client_breaks_the_page(size):
    watcher, fleet = Watcher(), standing().fleet
    watcher.look(fleet)
    for k0_cost in (size, 1e-300):
        condition = Condition(Activity.TRIAL, (), size, k0_cost)
        model, gain = np.full((3, 5), size), np.full((2, 3), size)
        numbers = dict.fromkeys(("regret", "plain_regret", "cost_ratio"), size)
        said = Telemetry(0, 2**32 - 1, model, gain, condition=condition, **numbers)
        fleet.receive("plant-000", said)
        if abs(size) < 1e30:
            member = fleet.membership.members["plant-000"]
            report = replace(member.report, gradient=model, gram=np.full((5, 5), size))
            fleet.membership.members["plant-000"] = replace(member, report=report)
        watcher.look(fleet)
        assert not re.search(r'="[^"]*\b(nan|inf)\b', watcher.page(plant="plant-000"))
        assert watcher.metrics()["fleetlqr_members"] == 18


def test_a_large_fleet_is_paged_and_can_be_searched():
    watcher, fleet = Watcher(), standing().fleet
    members, assignment = fleet.membership.members, fleet.membership.consensus.assignment
    for number, name in enumerate(list(members) * 150):
        members[f"copy-{number}"] = replace(members[name])
        assignment[f"copy-{number}"] = assignment[name]
    watcher.look(fleet)
    page = watcher.page()
    assert len(page) < 500_000
    assert 1800 < page.count("<a data-key") <= 2000
    assert not set(watcher.listed()) & set(watcher.listed(skip="20"))
    assert len(watcher.listed(skip="9" * 30)) == 2718 % 20
    assert watcher.listed(find="PY-2699", show="no such", skip="-1") == ["copy-2699"]


def test_a_plant_at_the_end_of_a_family_is_on_its_disc_and_is_named():
    watcher, membership = Watcher(), (fleet := standing().fleet).membership
    model, (first, member) = (
        membership.consensus.clusters.models[0],
        next(iter(membership.members.items())),
    )
    heavier = model * [0, 0, 0, -0.2, -0.2]
    prior = Prior(1e-6 * np.eye(5)[None], np.zeros(5), np.ones(3), heavier[None, None])
    fits = {
        name: model + s * heavier
        for name, s in zip(membership.members, np.linspace(-2, 2, 18), strict=True)
    }
    fits["plant-000"] = model - 4 * heavier + 1.8e-3 * np.array([1, 1, 1, 0, 0])
    fits["plant-008"] = model + np.roll(heavier, 2, axis=1)
    fits["plant-009"] = model - 30 * heavier
    for name, fit in fits.items():
        report = replace(member.report, gradient=fit, gram=1e6 * np.eye(5), noise=np.ones(3))
        said = Telemetry(0, 0, model if name == "plant-009" else fit, None)
        membership.members[name] = replace(member, report=report, telemetry=said)
    membership.consensus = replace(
        membership.consensus,
        clusters=Clusters(model[None], (18,), prior),
        assignment=dict.fromkeys(fits, 0),
        unlike=dict.fromkeys(fits, 0.0) | dict.fromkeys((first, "plant-008", "plant-009"), 1.0),
    )
    aside = {"plant-008", "plant-009"}
    assert off_shore(watcher.look(fleet)) == aside == set(watcher.listed(show="set aside"))
    assert "Inputs act least on plant-017 (-40%)" in watcher.page()


@pytest.mark.parametrize("count", [1, 2, 3, 5, 8, 20, 64])
def test_islands_stay_in_view_and_apart(count):
    centres, reach = model_map._grid(count)
    assert (np.abs(centres - [200, 125]) <= np.array([200, 125]) - reach + 1e-9).all()
    gaps = np.linalg.norm(centres[:, None] - centres, axis=2) + 1e3 * np.eye(count)
    assert gaps.min() > 2 * reach


def test_a_series_spans_all_time_evenly_in_bounded_memory():
    series = Series()
    for second in range(10_000):
        series.add(second, 2 * second)
    assert (series.times[0], series.values[-1]) == (0, 19_998)
    assert 32 <= len(series.times) <= 64
    assert np.diff(series.times).max() < 10_000 / 20
