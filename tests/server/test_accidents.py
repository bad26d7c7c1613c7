"""A server keeps going through ordinary accidents, or tells the truth about why not."""

import asyncio
import errno
import functools
import os
import resource
import socket
import sqlite3
import stat
import subprocess
import sys
import threading
from contextlib import ExitStack, closing

import numpy as np
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest
from grpc_health.v1.health_pb2_grpc import HealthStub

from fleetlqr import InputError, RunError
from fleetlqr.protocol.messages import Ready, Update
from fleetlqr.storage.atomic import make_folder, write_atomically
from fleetlqr.storage.locking import locked
from fleetlqr.tls.transport import Address
from fleetlqr_cli.output.status import fetch
from fleetlqr_cli.output.terminal import FederationProgress
from fleetlqr_server.estimation.algorithm2 import Rcsi
from fleetlqr_server.stored import entries
from fleetlqr_server.stored.entries import Entries
from support.peers import TINY, in_loop, join, served, until
from support.processes import TIMEOUT, free_address, read_summary, set_flags


@pytest.mark.slow
def test_a_server_outlives_its_readers_and_a_flood_of_connections(processes, tmp_path):
    address, flags = free_address(), set_flags(TINY)
    command = [
        sys.executable,
        "-m",
        "fleetlqr_cli",
        "server",
        *flags,
        "--listen",
        address,
        "--out=out",
    ]
    limited = ["sh", "-c", 'ulimit -n 80; exec "$@"', "sh", *command]
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    with ExitStack() as stack:
        server = stack.enter_context(subprocess.Popen(limited, cwd=tmp_path, **pipes))
        stack.callback(server.kill)
        assert any(b"listening" in line for line in server.stderr)
        server.stdout.close()
        server.stderr.close()
        first = processes.start("client", *flags, "--server", address, "--count", 3)
        first.wait_for("joined")
        place = Address.parse(address)
        idle = [stack.enter_context(socket.create_connection(place)) for _ in range(100)]
        assert idle[-1].recv(1) == b""
        assert len(os.listdir(f"/proc/{server.pid}/fd")) < 60  # noqa: PTH208
        for connection in idle[:5]:
            connection.close()
        processes.run("client", *flags, "--server", address, "--index", 3)
        assert server.wait(TIMEOUT) == 0
    assert read_summary(tmp_path / "out")["runs"][0]["finished"]
    assert (tmp_path / "out/report.html").exists()


def test_too_few_descriptors_are_named_at_the_start(processes):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))

    error = processes.run("server", "--listen=127.0.0.1:0", status=2, preexec_fn=limit).err
    assert "may open 64 files, and needs 108 file descriptors" in error


@in_loop
async def test_a_reader_of_the_journal_only_delays_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(entries, "_TRY_SECONDS", 0.1)
    async with served(tmp_path, {"network.deadline": 1.5}) as run:
        reader = sqlite3.connect(tmp_path / "journal.sqlite", check_same_thread=False)
        reader.execute("BEGIN").execute("SELECT * FROM entries").fetchone()
        threading.Timer(2.5, reader.close).start()
        assert (await run.finish())["rejected"] == {}


def test_a_journal_that_cannot_be_used_is_not_called_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(entries, "_TRY_SECONDS", 0.01)
    monkeypatch.setattr(entries, "_WRITE_TRIES", 2)
    journal = Entries(tmp_path / "journal.sqlite", 2)
    journal.write({"a": 1})

    def assert_blames(cause):
        for use in (journal.read, lambda: journal.write({"a": 2})):
            with pytest.raises(RunError, match=cause):
                use()

    with closing(sqlite3.connect(journal.path)) as other:
        other.execute("BEGIN EXCLUSIVE")
        assert_blames("another program keeps it locked")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
    try:
        assert_blames("Too many open files")
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert journal.read() == {"a": 1}


def test_commits_renames_and_new_folders_reach_the_disk(tmp_path, monkeypatch):
    synced, statements, connect = [], [], sqlite3.connect

    def note(descriptor):
        found = os.fstat(descriptor)
        synced.append(found.st_ino if stat.S_ISDIR(found.st_mode) else "file")

    def traced(*arguments, **options):
        database = connect(*arguments, **options)
        database.set_trace_callback(statements.append)
        return database

    monkeypatch.setattr(os, "fsync", note)
    monkeypatch.setattr(sqlite3, "connect", traced)
    make_folder(folder := tmp_path / "a")
    write_atomically(folder / "file", b"")
    assert synced == [tmp_path.stat().st_ino, "file", folder.stat().st_ino]
    Entries(folder / "journal", 2).write({})
    assert statements[:2] == ["PRAGMA synchronous = EXTRA", "BEGIN IMMEDIATE"]


@in_loop
async def test_a_name_is_not_listened_on_while_one_of_its_addresses_is_held(tmp_path):
    in_use = pytest.raises(InputError, match=r"the port is in use on 127\.0\.0\.1")
    with socket.create_server(("127.0.0.1", 0)) as other, in_use:
        async with served(tmp_path, address=Address("localhost", other.getsockname()[1])):
            pass


@in_loop
async def test_the_log_catches_up_with_a_burst_of_joins(tmp_path):
    shown = []
    progress = FederationProgress(lambda text, done, total: shown.append(text))
    async with served(tmp_path) as run:
        for count in (1, 2, 3):
            await run.peer(join(f"p{count}"))
            await until(lambda count=count: len(run.connected) == count)
            progress(run.federation)
        await asyncio.sleep(1.1)
    assert (shown[0], shown[-1]) == ("1 of 4 joined", "3 of 4 joined")


@in_loop
async def test_the_server_answers_while_it_estimates(tmp_path, monkeypatch):
    begun, may_end, step = threading.Event(), threading.Event(), Rcsi.step

    def slow_step(*arguments):
        begun.set()
        assert may_end.wait(10), "nothing else ran meanwhile"
        return step(*arguments)

    monkeypatch.setattr(Rcsi, "step", slow_step)
    async with served(tmp_path) as run:
        plants = run.plants()
        await until(begun.is_set)
        assert (await fetch(run.address, None))["phase"] == "aggregating"
        health = await HealthStub(run.channel()).Check(HealthCheckRequest())
        assert health.status == health.SERVING
        late = await run.peer(join("late"), Ready(0), Update(0, 0, 1, np.zeros(0), np.ones((2, 3))))
        await until(lambda: run.rejected == {"stale": 1})
        late.call.cancel()
        may_end.set()
        await run.finish(plants)


def test_a_journal_needs_nothing_that_some_builds_of_sqlite_lack(tmp_path, monkeypatch):
    class Plain(sqlite3.Connection):
        serialize = deserialize = None

    monkeypatch.setattr(sqlite3, "connect", functools.partial(sqlite3.connect, factory=Plain))
    (tmp_path / ".journal.sqlite.part").write_text("left by a crash")
    (entries := Entries(tmp_path / "journal.sqlite", 3)).write({"head": 7})
    assert entries.read() == {"head": 7}
    assert [path.name for path in tmp_path.iterdir()] == ["journal.sqlite"]


def test_a_file_system_without_locks_is_named(tmp_path, monkeypatch, caplog):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    def no_database(*_, **__):
        error = sqlite3.OperationalError("disk I/O error")
        error.sqlite_errorcode = sqlite3.SQLITE_IOERR_LOCK
        raise error

    monkeypatch.setattr("fcntl.flock", no_locks)
    monkeypatch.setattr(sqlite3, "connect", no_database)
    with locked(tmp_path), pytest.raises(RunError, match="file system has no locks"):
        Entries(tmp_path / "journal.sqlite", 3).write({})
    assert "cannot lock" in caplog.text
