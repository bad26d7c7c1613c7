"""`fleetlqr status`."""

import asyncio
import json
import math
import os
import socket
import subprocess
import sys

import grpc
import pytest

from fleetlqr import RunError
from fleetlqr.protocol.messages import Plan, Ready
from fleetlqr.tls.transport import Address
from fleetlqr.v1 import federation_pb2 as pb
from fleetlqr_cli.output.status import describe, fetch
from support.peers import false_server, in_loop, join, served, until
from support.processes import free_address


async def answered(data):
    async def status(_request, _context):
        return data

    async with false_server(Status=grpc.unary_unary_rpc_method_handler(status)) as address:
        return await fetch(address, None)


@in_loop
async def test_status_shows_a_run_in_progress(processes, tmp_path):
    name = "[red]é[/red]"
    async with served(tmp_path / "out", {"network.deadline": 50}) as run:
        holder, plants = await run.held(join(name))
        await holder.next(Plan)
        await holder.send(b"\xff")
        await until(lambda: run.federation.coordinator.stage == 1)
        await holder.send(Ready(0))
        await until(lambda: "stale" in run.rejected)
        ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
        commands = [
            processes.start("status", "--server", run.address, *flags, env=ascii_only)
            for flags in ([], ["--json"])
        ]
        text, data = [(await asyncio.to_thread(command.expect)).out for command in commands]
        holder.call.cancel()
        await run.finish(plants)
    assert text.splitlines()[:10] == [
        "phase     collecting",
        "epoch     2 of 3",
        "round     0 of stage 1",
        "members   5 connected, 5 joined, 4 expected",
        "clusters  1 (4 in #0)",
        "modes     5 learn",
        "rejected  2 (1 malformed, 1 stale)",
        "",
        "connected  cluster  suspicion  rejected  mode       name",
        "yes              -          -         2  learn      [red]\\xe9[/red]",
    ]
    status = json.loads(data)
    assert status["rejected"] == {"malformed": 1, "stale": 1}
    assert status["clusters"] == [{"cluster": 0, "members": 4}]
    first, *honest = status["members"]
    assert first == {"name": name, "connected": True, "cluster": None, "suspicion": None} | {
        "rejected": 2,
        "troubles": [],
        "mode": "learn",
        "ordered_mode": "learn",
    }
    assert [(m["cluster"], 0 <= m["suspicion"] <= 1) for m in honest] == [(0, True)] * 4


@in_loop
async def test_a_thousand_members_fit_one_screen():
    members = [
        pb.Member(name=f"plant-{n:03}", connected=n != 5, cluster=n % 3, suspicion=(n == 777) * 0.9)
        for n in range(1000)
    ]
    members[400].rejected = 3
    status = await answered(pb.StatusReply(members=members).SerializeToString())
    lines = list(describe(status))
    assert len(status["members"]) == 1000
    assert len(lines) < 30
    assert max(map(len, lines)) <= 80
    assert [line.split()[-1][6:] for line in lines[8:12]] == ["777", "400", "005", "000"]
    assert lines[-1].startswith("and 980 more")


@in_loop
async def test_a_false_servers_status_stays_plain():
    text = "\x1b[2J\r\n\u202e"
    members = [pb.Member(name=text, suspicion=math.nan)]
    reply = pb.StatusReply(phase=text, members=members, rejected={text: 1})
    status = await answered(reply.SerializeToString())
    assert all(line.isprintable() for line in describe(status))
    assert status["members"][0]["suspicion"] is None
    with pytest.raises(RunError, match="not a fleetlqr server"):
        await answered(b"\xff")


@in_loop
async def test_a_mute_listener_is_not_waited_for(monkeypatch):
    monkeypatch.setattr("fleetlqr_cli.output.status._ANSWER_SECONDS", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as mute, pytest.raises(RunError, match="answers"):
        await fetch(Address(*mute.getsockname()), None)


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [([], 1, "no fleetlqr server answers at {}"), (["--certs", "."], 2, "go together")],
)
def test_a_failure_gets_one_message(processes, flags, status, message):
    address = free_address()
    command = processes.run("status", "--server", address, *flags, status=status)
    (line,) = command.err.splitlines()
    assert message.format(address) in line
    assert not command.out


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "fleetlqr_cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "fleetlqr_cli.commands.status" in loaded
    assert not loaded & {"numpy", "scipy", "grpc", "cryptography", "matplotlib", "pandas"}
