"""Real processes, killed."""

import resource
import time

import pytest

from fleetlqr_lab import simulate
from support.processes import free_address, read_summary, set_flags
from support.runs import assert_same_result, scenario

KEYS = {"fleet.per_cluster": 3, "schedule.epochs": 7, "adversary.fraction": 0.34}


@pytest.fixture
def commands():
    address, flags = free_address(), set_flags(KEYS)
    server = ["server", *flags, "--listen", address, "--out", "out"]
    return server, ["client", *flags, "--server", address, "--count", 9]


def assert_undisturbed(folder):
    assert_same_result(read_summary(folder / "out")["runs"][0], simulate(scenario(KEYS)))


@pytest.mark.slow
def test_a_server_killed_again_and_again_reaches_the_same_result(processes, tmp_path, commands):
    serve, join = commands
    clients = processes.start(*join)
    for moment, delay in [("listening", 0), ("epoch 2 of", 0.003), ("epoch 4 of", 0.11)]:
        server = processes.start(*serve, "--set", "network.pause=0.1").wait_for(moment)
        time.sleep(delay)
        server.kill()
        server.wait()
    assert "resuming in epoch" in processes.run(*serve).err
    assert "lost the server" in clients.expect().err
    assert_undisturbed(tmp_path)
    written = (tmp_path / "out/summary.json").read_bytes()
    assert "finished already" in processes.run(*serve).err
    assert (tmp_path / "out/summary.json").read_bytes() == written


def test_a_client_with_a_state_folder_resumes(processes, tmp_path, commands):
    serve, join = commands
    server = processes.start(*serve, "--set", "network.pause=0.1", "--set", "network.quorum=1")
    clients = processes.start(*join, "--state", "state")
    server.wait_for("epoch 4 of")
    clients.kill()
    clients.wait()
    processes.run(*join, "--state", "state")
    server.expect()
    assert_undisturbed(tmp_path)


@pytest.mark.slow
def test_a_full_disk_is_a_clear_error_and_loses_nothing(processes, tmp_path, commands):
    serve, join = commands
    clients = processes.start(*join)

    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    server = processes.run(*serve, status=1, preexec_fn=little_room)
    assert "cannot write the journal out/journal.sqlite" in server.err
    processes.run(*serve)
    clients.expect()
    assert_undisturbed(tmp_path)


def test_a_client_gives_up_after_the_stated_time(processes):
    address = free_address()
    client = processes.run("client", "--server", address, "--give-up", 0.5, status=1)
    assert f"gave up after 0.5 s without the server at {address}" in client.err
