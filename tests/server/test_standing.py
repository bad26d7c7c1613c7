"""A standing server's core, in virtual time."""

from dataclasses import replace

import numpy as np
import pytest

from fleetlqr import InputError
from fleetlqr.errors import PeerError
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr.protocol.conditions import Mode
from fleetlqr.protocol.messages import Broadcast, Join, Ready
from fleetlqr.scenario.resolution import setup_of
from fleetlqr_client.learning.conversation import updates_of
from fleetlqr_lab import simulate
from fleetlqr_server.estimation.pooling.contradiction import self_contradicting
from fleetlqr_server.rounds.admission import Modes
from fleetlqr_server.standing.fleet import StandingFleet
from fleetlqr_server.stored.journal import Journal
from fleetlqr_server.stored.standing_journal import StandingJournal
from support.network import Faults, Network
from support.runs import scenario
from support.standing_network import StandingNetwork

DAY = 86_400
STANDING = {"schedule.standing": True}
REAL = STANDING | {"fleet.states": 1, "fleet.inputs": 1}
PAIR = {
    "fleet.cluster": [{"A": [[0.9]], "B": [[1.0]]}, {"A": [[1.05]], "B": [[-0.5]]}],
    "fleet.per_cluster": 3,
}
KINDS = {"a": [0.9, 1.0], "b": [0.2, -0.5], "c": [-0.6, 0.1]}


class Desk:
    """Members named by kind and number, who each hand in the fit of some rows of their own."""

    def __init__(self, keys=None, **options):
        self.now, self.plans = 0.0, {}
        self.fleet = StandingFleet(setup_of(scenario(REAL, keys or {})), self.clock, **options)

    def clock(self):
        return self.now

    def advance(self):
        self.plans |= {send.names[0]: send.message for send in self.fleet.advance()}

    def join(self, name, **claims):
        join = Join(name, self.fleet.setup.dimensions, bytes(16), b"", standing=True)
        self.fleet.authorise(replace(join, **claims), None)
        self.fleet.join(name)
        self.advance()

    def report(self, name, shift=0.0, **forged):
        if name not in self.fleet.connected:
            self.join(name)
        rng, plan = np.random.default_rng(list(name.encode())), self.plans[name]
        z = rng.standard_normal((1, 400, 2))
        x = z @ np.add(KINDS[name[0]], shift)[:, None] + 0.1 * rng.standard_normal((1, 400, 1))
        (update,) = updates_of(Fit(Sums.of(z, x)), Broadcast(plan.stage, 0, plan.clusters.models))
        self.fleet.receive(name, replace(update, **forged))
        self.advance()

    def visit(self, kinds, count=4):
        for name in (f"{kind}{number}" for kind in kinds for number in range(count)):
            self.report(name)
            self.fleet.leave(name)

    @property
    def labels(self):
        return {
            name[0]: label for name, label in self.fleet.membership.consensus.assignment.items()
        }

    @property
    def clusters(self):
        return self.fleet.membership.consensus.clusters


def test_members_who_never_meet_are_pooled_and_a_newcomer_hears_of_them():
    desk = Desk()
    desk.visit("ab")
    desk.join("a9")
    heard = desk.plans["a9"].clusters
    assert heard.members == (4, 4)
    np.testing.assert_allclose(heard.models[desk.labels["b"], 0], KINDS["b"], atol=0.01)


def test_a_member_that_reports_often_weighs_no_more():
    once, often = Desk(), Desk()
    for desk, times in ((once, 3), (often, 40)):
        desk.visit("a", 6)
        for _ in range(times):
            desk.report("a9", shift=0.008)
    assert often.clusters.members == once.clusters.members == (7,)
    np.testing.assert_allclose(often.clusters.models, once.clusters.models, atol=1e-4)


def test_old_reports_age_out_and_the_other_labels_stay():
    desk = Desk({"network.keep_days": 10})
    desk.visit("abc")
    desk.report("a0")
    before = desk.labels
    assert sorted(before.values()) == [0, 1, 2]
    desk.now = 6 * DAY
    desk.visit("bc")
    desk.now = 11 * DAY
    desk.advance()
    assert desk.labels == {"b": before["b"], "c": before["c"]}
    assert desk.clusters.members[before["a"]] == 0
    # One that is connected keeps its name, though not its report.
    membership = desk.fleet.membership
    assert [name for name in membership.register.owners if name[0] == "a"] == ["a0"]
    assert membership.members["a0"].report is None
    desk.visit("a")
    assert desk.labels == before


@pytest.mark.parametrize("years", [-20, 10])
def test_a_wrong_date_ages_nothing_and_time_in_service_adds_up_across_restarts(years, tmp_path):
    network = StandingNetwork(scenario(STANDING, PAIR, {"network.keep_days": 0.1}), tmp_path)
    network.connect()
    network.run(0.5)
    network.disconnect(*network.plants)
    network.run(0.06 * DAY)
    network.skew = years * 365 * DAY
    network.now += 30 * DAY  # it is switched off meanwhile
    network.restart()
    assert sum(bool(client["samples"]) for client in network.run(1)["clients"]) == 6
    assert not network.run(0.06 * DAY)["clients"]


def test_a_stopped_plant_plays_its_baseline_and_then_goes_on_from_what_it_had_learnt():
    network = StandingNetwork(scenario(STANDING, PAIR))
    network.connect()
    learnt = network.run(2)["clients"]
    network.set_modes(Modes(Mode.FREEZE, {"plant-000": Mode.BASELINE}))
    first, later = network.run(3)["clients"], network.run(3)["clients"]
    assert later[0]["K"] == network.plants["plant-000"].cohort.clients.learner.task.K0[0].tolist()
    assert later[0]["K"] != learnt[0]["K"]
    assert [c["K"] for c in later] == [c["K"] for c in first]
    assert later[1]["samples"] > first[1]["samples"]
    network.set_modes(Modes())
    assert network.run(5)["cost_ratio"] < 1.01


def test_a_removed_member_is_dismissed_and_kept_out_until_it_is_let_back():
    network = StandingNetwork(scenario(STANDING, PAIR))
    network.connect()
    network.run(0.5)
    network.fleet.remove({"plant-000"})
    run = network.run(0.1)
    assert network.dismissed == [("plant-000", "removed")]
    assert sorted(cluster["members"] for cluster in run["clusters"]) == [2, 3]
    with pytest.raises(PeerError, match="operator has removed 'plant-000'"):
        network.connect("plant-000")
    network.fleet.remove(())
    network.connect("plant-000")
    assert [cluster["members"] for cluster in network.run(1)["clusters"]] == [3, 3]


def test_a_slow_chore_holds_up_no_answer_and_is_never_run_twice_at_once():
    chores = []
    desk = Desk(run=lambda chore, then: chores.append(lambda: then(chore())))
    desk.report("a0")
    desk.report("a1")
    assert (desk.plans["a0"].stage, len(chores), desk.fleet.due) == (0, 1, 0.25)
    desk.now = 0.25
    desk.advance()
    assert (desk.plans["a0"].stage, desk.plans["a1"].stage, len(chores)) == (1, 1, 1)
    desk.now = 10
    chores.pop()()
    assert desk.fleet.due == 15
    desk.now = 15
    desk.advance()
    chores.pop()()
    assert desk.clusters.members == (2,)


@pytest.mark.parametrize(
    ("forged", "kind"),
    [({"gram": None}, "shape"), ({"noise": np.array([np.nan])}, "non-finite")],
)
def test_a_bad_report_is_answered_counted_and_not_pooled(forged, kind):
    desk = Desk()
    desk.visit("a")
    desk.report("a0", **forged)
    assert desk.plans["a0"].stage == 1
    assert desk.clusters.members == (3,)
    assert desk.fleet.membership.rejections.by_kind == {kind: 1}
    assert desk.fleet.membership.members["a0"].suspicion == 1


def test_a_forged_fit_is_suspected_and_a_changed_plant_is_not():
    desk = Desk()
    desk.visit("ab")
    desk.report("a0", shift=np.subtract(KINDS["b"], KINDS["a"]))
    desk.report("a1", gradient=np.ones((1, 2)))
    members, assignment = desk.fleet.membership.members, desk.fleet.membership.consensus.assignment
    assert (members["a0"].suspicion, members["a1"].suspicion) == (0, 1)
    assert assignment["a0"] == assignment["b0"]


@pytest.mark.parametrize("far", [1.0, 1e6, 1e8, 1e10])
def test_a_liars_model_that_is_far_off_brings_no_suspicion_on_the_others(far):
    rng, models = np.random.default_rng(0), np.array([[[far, -far]], [KINDS["a"]]])
    z = rng.standard_normal((20, 400, 2))
    fit = Fit(Sums.of(z, z @ models[1].T + 0.1 * rng.standard_normal((20, 400, 1))))
    updates = updates_of(fit, Broadcast(0, 0, models))
    assert not self_contradicting(models, fit.model, updates).any()
    assert self_contradicting(models, fit.model + 0.5, updates).all()


def test_messages_that_were_not_asked_for_are_refused():
    desk = Desk()
    desk.report("a0")
    desk.report("a0", stage=0)
    desk.report("a0", stage=7)
    desk.fleet.receive("a0", Ready(1))
    assert desk.fleet.membership.rejections.by_kind == {"stale": 1, "early": 1, "malformed": 1}
    with pytest.raises(PeerError, match="upgrade the client"):
        desk.join("a1", standing=False)
    with pytest.raises(PeerError, match="speaks protocol 1, not 2"):
        desk.join("a1", standing=False, protocol=2)


@pytest.mark.parametrize("seed", range(6))
def test_cuts_repeats_restarts_and_clock_jumps_leave_the_right_clusters_under_steady_labels(
    seed, tmp_path
):
    faults = Faults(drop=0.03, repeat=0.1, delay=0.5, restart=0.01, cut=0.02)
    case = scenario(STANDING, PAIR, {"seed": seed})
    network = StandingNetwork(case, tmp_path, faults, seed, chore_seconds=(0.2, 0.6)[seed % 2])
    network.connect()
    while min(network.answers[name] for name in network.plants) < 12:
        network.skew = np.random.default_rng(int(network.now)).uniform(-20, 20) * 365 * DAY
        network.run(1)
        assert network.now < 200
    labels = [client["cluster"] for client in network.run(2)["clients"]]
    network.faults, before = Faults(), network.answers.copy()
    run = network.run(4)
    assert all(network.answers[name] > before[name] for name in network.plants)
    assert [client["cluster"] for client in run["clients"]] == labels
    assert (run["misclassified"], run["unstable"]) == (0, 0)
    assert run["cost_ratio"] < 1.01
    assert not any(client["suspicion"] for client in run["clients"])
    assert set(run["rejected"]) <= {"stale"}


@pytest.mark.parametrize("seed", range(6))
def test_through_any_faults_the_last_modes_hold_and_learning_then_goes_on(seed, tmp_path):
    faults = Faults(drop=0.03, repeat=0.1, delay=0.5, restart=0.01, cut=0.02)
    network = StandingNetwork(scenario(STANDING, PAIR, {"seed": seed}), tmp_path, faults, seed)
    network.connect()
    rng = np.random.default_rng(seed)

    def after(answers):
        heard = network.answers.copy()
        while min((network.answers - heard)[name] for name in network.plants) < answers:
            network.run(1)
            assert network.now < 400
        return network.summary()

    for _ in range(8):
        network.skew = rng.uniform(-20, 20) * 365 * DAY
        named = {name: Mode(rng.choice(Mode)) for name in network.plants if rng.random() < 0.5}
        network.set_modes(modes := Modes(Mode(rng.choice(Mode)), named))
        network.run(0.5)
    said = {client["name"]: client["mode"] for client in after(6)["clients"]}
    assert said == {name: modes.of(name) for name in network.plants}
    network.set_modes(Modes())
    assert after(12)["cost_ratio"] < 1.01


def test_the_journal_holds_the_whole_fleet_and_does_not_grow_with_its_reports(tmp_path):
    path, setup = tmp_path / "journal.sqlite", setup_of(scenario(REAL))
    desk = Desk({"network.keep_days": 1}, store=StandingJournal(path, setup).store)
    sizes = []
    for day in range(12):
        desk.now = day * DAY
        for name in (f"a{day}-{number}" for number in range(3)):
            desk.report(name)
            desk.fleet.leave(name)
        desk.advance()
        sizes.append(path.stat().st_size)
    assert max(sizes[6:]) <= max(sizes[:6])
    kept, loaded = desk.fleet.membership, StandingJournal(path, setup).load()
    assert len(loaded.members) == 6
    assert (loaded.run, loaded.register) == (kept.run, kept.register)
    assert loaded.consensus.assignment == kept.consensus.assignment
    for name, member in kept.members.items():
        twin = loaded.members[name]
        assert (twin.seen, twin.reported) == (member.seen, member.reported)
        np.testing.assert_array_equal(twin.report.gradient, member.report.gradient)


def test_a_journal_of_other_plants_or_of_the_other_mode_is_refused(tmp_path):
    path, case = tmp_path / "journal.sqlite", scenario(PAIR, {"schedule.epochs": 1})
    Desk(store=StandingJournal(path, setup_of(scenario(REAL))).store).visit("a", 1)
    with pytest.raises(InputError, match=r"fleet\.lags was 0, is 2"):
        StandingJournal(path, setup_of(scenario(REAL, {"fleet.lags": 2}))).load()
    with pytest.raises(InputError, match="pass --standing to resume it"):
        Journal(path, case, setup_of(case).dimensions).load()
    path.unlink()
    Network(case, tmp_path, journalled=True)
    with pytest.raises(InputError, match="run with a horizon; choose another --out"):
        StandingJournal(path, setup_of(scenario(REAL))).load()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (REAL | {"learning.method": "rcsi"}, "needs rcsi-plus"),
        (REAL | {"learning.method": "alone"}, "needs rcsi-plus, not alone"),
        (REAL | {"learning.method": "oracle"}, "needs rcsi-plus, not oracle"),
        (REAL | {"fleet.clients": 3}, "fleet.clients is for a run with a horizon"),
        (STANDING | {"fleet.states": 2}, "both fleet.states and fleet.inputs"),
        ({"network.keep_days": 3}, "is for a standing fleet"),
    ],
)
def test_keys_that_make_no_sense_together_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        scenario(keys)


def test_a_fleet_with_no_end_cannot_be_simulated():
    with pytest.raises(InputError, match="for `fleetlqr server` alone"):
        simulate(scenario(STANDING))


def test_an_abstention_is_answered_and_leaves_the_last_report_in_force():
    desk = Desk()
    desk.report("a1")
    before, stage = desk.fleet.membership.members["a1"], desk.plans["a1"].stage
    desk.report("a1", shift=0.5, abstains=True)
    after = desk.fleet.membership.members["a1"]
    assert desk.plans["a1"].stage == stage + 1
    assert after.report is before.report is not None
    assert after.suspicion == 0
