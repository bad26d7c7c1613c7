"""Journals and client state that must be refused, and left as they are."""

import random
import sqlite3
from contextlib import closing

import pytest

from fleetlqr import InputError
from fleetlqr.protocol.messages import Clusters, Plan
from fleetlqr.scenario.resolution import setup_of
from fleetlqr.truth.fleet import Fleet
from fleetlqr_client.simulation.cohort import RemotePlant
from fleetlqr_server.estimation.registry import estimator_for
from fleetlqr_server.federation import Federation
from fleetlqr_server.stored.journal import Journal
from support.network import Network
from support.runs import scenario

KEYS = {"fleet.per_cluster": 2, "schedule.epochs": 2}


@pytest.fixture
def stored(tmp_path):
    network = Network(scenario(KEYS), tmp_path, journalled=True)
    network.connect()
    run = network.run()
    network.federation.store()
    return tmp_path / "journal.sqlite", run


def reopen(path, keys=None):
    case = scenario(KEYS, keys or {})
    setup = setup_of(case)
    before = path.read_bytes()
    try:
        state = Journal(path, case, setup.dimensions).load()
    finally:
        assert path.read_bytes() == before
    return Federation(setup, estimator_for(setup), lambda: 0.0, state).summary()


def test_a_journal_holds_the_whole_run_whatever_the_timeouts(stored):
    path, run = stored
    assert reopen(path, {"network.deadline": 1}) == run


def test_another_scenario_is_refused_by_name(stored):
    with pytest.raises(
        InputError, match=r"journal.sqlite is .* another scenario \(seed was 0, is 4"
    ):
        reopen(stored[0], {"seed": 4})


@pytest.mark.parametrize("keep", [0, 10, 5000, -1])
def test_a_truncated_journal_is_refused(stored, keep):
    path, _ = stored
    path.write_bytes(path.read_bytes()[: keep if keep >= 0 else -4096])
    with pytest.raises(InputError, match=r"journal.sqlite is damaged"):
        reopen(path)


def test_a_flipped_byte_is_refused_or_harmless(stored):
    path, run = stored
    whole, chance, refused = path.read_bytes(), random.Random(0), 0
    for place in [*range(0, 130, 3), *chance.sample(range(len(whole)), 100)]:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            assert reopen(path) == run
        except InputError:
            refused += 1
    assert refused > 30


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 99", "has format 99"),
        ("DELETE FROM entries WHERE key = CAST('stage/0' AS BLOB)", "'stage/0' is missing"),
    ],
)
def test_a_newer_or_incomplete_journal_is_refused(stored, statement, message):
    with closing(sqlite3.connect(stored[0], isolation_level=None)) as database:
        database.execute(statement)
    with pytest.raises(InputError, match=message):
        reopen(stored[0])


def play(folder, stages, run="one", keys=None):
    case = scenario(KEYS, keys or {})
    fleet = Fleet(case)
    plant = RemotePlant(case, fleet.members()[0], folder)
    plant.handle(setup_of(case).welcome(run))
    plans = [Plan(stage, Clusters.none(fleet.dimensions), None, 1.0 + stage) for stage in stages]
    return [plant.handle(plan)[0].regret for plan in plans]


def test_a_client_resumes_exactly_from_its_state(tmp_path):
    expected = play(None, [0, 1])
    assert play(tmp_path, [0]) + play(tmp_path, [1]) == expected != play(None, [1, 1])


def test_state_of_another_run_or_scenario_or_damaged_is_refused(tmp_path):
    play(tmp_path, [0])
    (path,) = tmp_path.glob("*.json")
    whole = path.read_text()
    with pytest.raises(InputError, match="unfinished run"):
        play(tmp_path, [1], run="two")
    with pytest.raises(InputError, match=r"another scenario \(seed"):
        play(tmp_path, [1], keys={"seed": 3})
    assert path.read_text() == whole
    for damaged in (whole[:-9], "[]", whole.replace('"stage": 0', '"stage": 1')):
        path.write_text(damaged)
        with pytest.raises(InputError, match=f"{path.name} is damaged"):
            play(tmp_path, [1])
