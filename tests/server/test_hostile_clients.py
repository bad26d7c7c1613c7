"""Peers that break the protocol are rejected, counted and logged, and change nothing."""

import asyncio
import math
import re
from collections import Counter
from dataclasses import replace

import grpc
import numpy as np
import pytest
from grpc import StatusCode

from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol import codec, limits
from fleetlqr.protocol.messages import Broadcast, Finish, Plan, Ready, Telemetry, Update, Welcome
from fleetlqr.truth.fleet import Fleet
from fleetlqr_cli.output.ending import present
from fleetlqr_client.connection.link import Endpoint
from fleetlqr_client.simulation.remote import run_plants
from fleetlqr_server.network import service
from support.peers import DIMENSIONS, Peer, in_loop, join, served, until
from support.processes import read_summary

# With models from the start, every round expects one residual.
WARM = {"learning.warm_start": 0.03}
GOOD = Update(0, 0, 50, np.ones(1), np.zeros(DIMENSIONS.model))
OVERSIZED = bytes(limits.CLIENT_MESSAGE_BYTES + 1)
PAST_GRPC = bytes(4 * limits.CLIENT_MESSAGE_BYTES + 1)


def assert_logged(caplog, kinds):
    for kind in kinds:
        assert f"({kind}, 1 so far)" in caplog.text


@in_loop
async def test_bad_first_messages_are_refused(tmp_path, caplog):
    cases = [
        (join("a", protocol=2), "speaks protocol 1, not 2"),
        (join("a", protocol=0), "speaks protocol 1, not 0"),
        (join("a", dimensions=Dimensions(2**32 - 1, 0)), "has 2 states and 1 inputs"),
        (join("a", token=b""), "token"),
        (join("a", instance=bytes(65)), "instance"),
        (Ready(0), "begin with Join"),
        (b"", "no known body"),
        (b"\xff" * 9, "not a fleetlqr.v1 message"),
        (OVERSIZED, "the limit is"),
        *((join(name), "a name has") for name in ("", " a", "a\nb", "\x1b[2J", "a\u202e", "a\0")),
        (join("n" * 100_000), "a name has"),
    ]
    async with served(tmp_path) as run:
        for message, reason in cases:
            peer = await run.peer(message)
            assert await peer.end() is StatusCode.INVALID_ARGUMENT
            assert reason in await peer.call.details()
        result = await run.finish()
    counts = {"version": 2, "shape": 1, "malformed": 5, "oversized": 1, "name": 7}
    assert result["rejected"] == counts
    assert len(result["clients"]) == 4
    assert_logged(caplog, counts)
    assert all(text.isprintable() and len(text) < 400 for text in caplog.messages)


@in_loop
async def test_bad_updates_neither_stop_nor_change_a_round(tmp_path, caplog):
    def filled(value):
        return np.full(DIMENSIONS.model, value)

    nan = replace(GOOD, gradient=filled(math.nan))
    scripts = [
        ([replace(GOOD, gradient=np.zeros(5))], ["shape"]),
        ([replace(GOOD, residuals=np.ones(2))], ["shape"]),
        ([replace(GOOD, residuals=np.ones(limits.CLUSTERS + 1))], ["shape"]),
        ([replace(GOOD, gram=np.ones(2))], ["shape"]),
        ([replace(GOOD, gradient=filled(-math.inf))], ["non-finite"]),
        ([replace(GOOD, gradient=filled(1e300))], ["non-finite"]),
        ([replace(GOOD, residuals=np.array([math.nan]))], ["non-finite"]),
        ([replace(GOOD, samples=0)], ["value"]),
        ([replace(GOOD, samples=2**64 - 1)], ["value"]),
        ([replace(GOOD, round=7), Ready(2), nan], ["early", "early", "non-finite"]),
        ([Ready(0), nan, GOOD], ["repeated", "non-finite", "repeated"]),
        ([join("someone-else")], ["repeated"]),
        ([b"\xff"], ["malformed"]),
        ([OVERSIZED], ["oversized"]),
    ]
    expected = Counter(kind for _, kinds in scripts for kind in kinds)
    async with served(tmp_path, WARM | {"network.deadline": 50}) as run:
        # This one holds the rounds open until the others have been counted.
        slow, plants = await run.held(join("slow"))
        peers = await asyncio.gather(*(run.peer(join(f"liar-{n}")) for n in range(len(scripts))))
        for peer in (*peers, slow):
            await peer.next(Plan)
            await peer.send(Ready(0))
        for peer, (messages, _) in zip(peers, scripts, strict=True):
            await peer.next(Broadcast)
            await peer.send(*messages)
        await until(lambda: run.rejected == expected)
        for peer in peers:
            peer.call.cancel()
        await slow.send(nan)
        await until(lambda: run.federation.coordinator.round == 1)
        await slow.send(GOOD)
        await until(lambda: "stale" in run.rejected)
        slow.call.cancel()
        result = await run.finish(plants)
    expected.update(["non-finite", "stale"])
    assert result["rejected"] == expected
    assert_logged(caplog, expected)
    by_client = {client["name"]: client["rejected"] for client in result["clients"]}
    assert [by_client[f"liar-{n}"] for n in range(len(scripts))] == [len(k) for _, k in scripts]
    assert "went on without" not in caplog.text


@pytest.mark.parametrize("message", [Ready(9), Telemetry(0, 0, None, None), b"\xff"])
@in_loop
async def test_a_flood_is_cut_off_and_cannot_fill_the_log(tmp_path, caplog, message):
    async with served(tmp_path) as run:
        assert await run.blast(join("flood"), *[message] * 2000) is StatusCode.RESOURCE_EXHAUSTED
        result = await run.finish()
    assert result["rejected"]["flood"] == 1
    assert sum(result["rejected"].values()) <= 53
    assert caplog.text.count("rejected") <= 7
    assert_logged(caplog, ["flood"])


@in_loop
async def test_grpc_itself_ends_huge_and_compressed_streams(tmp_path):
    async with served(tmp_path) as run:
        assert await run.blast(PAST_GRPC) is StatusCode.RESOURCE_EXHAUSTED
        assert await run.blast(join("huge"), PAST_GRPC) is StatusCode.RESOURCE_EXHAUSTED
        code = await run.blast(OVERSIZED, compression=grpc.Compression.Gzip)
        assert code is StatusCode.UNIMPLEMENTED
        await until(lambda: not run.connected)
        result = await run.finish()
    assert result["rejected"].keys() == {"silent"}


@in_loop
async def test_silent_streams_time_out(tmp_path, caplog):
    async with served(tmp_path, {"network.deadline": 0.5}) as run:
        peers = [await run.peer() for _ in range(5)]
        await peers[0].call.done_writing()
        assert [await peer.end() for peer in peers] == [StatusCode.DEADLINE_EXCEEDED] * 5
        assert run.rejected == {"silent": 5}
    assert_logged(caplog, ["silent"])


@in_loop
async def test_silent_streams_make_way_for_clients(tmp_path, monkeypatch):
    monkeypatch.setattr(service, "SILENT_STREAMS", 10)
    async with served(tmp_path, {"network.deadline": 100}) as run:
        peers = [Peer(channel) for channel in (run.channel() for _ in range(4)) for _ in range(10)]
        await until(lambda: sum(peer.call.done() for peer in peers) == 30)
        assert run.rejected == {"silent": 30}
        plants = run.plants()
        await until(lambda: run.federation.coordinator.stage > 0)
        for peer in peers:
            peer.call.cancel()
        await run.finish(plants)


@in_loop
async def test_a_peer_that_never_reads_is_dropped(tmp_path, caplog):
    # Rounds never settle, and broadcasts are large enough to fill the transport's windows.
    size = 40
    table = {"A": (np.eye(size) / 2).tolist(), "B": np.eye(size, 1).tolist(), "count": 1}
    overrides = {
        "fleet.cluster": [table],
        "schedule.first_epoch": 200,
        "schedule.epochs": 1,
        "learning.initial_models": [np.eye(size, size + 1).tolist()] * 8,
        "learning.rounds": 300,
        "learning.step_size": 0.001,
        "network.deadline": 1,
    }
    async with served(tmp_path, overrides) as run:
        deaf, plants = await run.held(join("deaf", dimensions=Dimensions(size, 1)))
        await deaf.send(Ready(0))
        await until(lambda: "unread" in run.rejected)
        assert "deaf" not in run.connected
        deaf.call.cancel()
        result = await run.finish(plants)
    assert result["rejected"] == {"unread": 1}
    assert_logged(caplog, ["unread"])


@in_loop
async def test_clients_past_the_limit_are_refused(tmp_path, caplog):
    async with served(tmp_path, {"network.max_clients": 5}) as run:
        holder, plants = await run.held(join("holder"))
        for number in range(3):
            peer = await run.peer(join(f"extra-{number}"))
            assert await peer.end() is StatusCode.FAILED_PRECONDITION
        holder.call.cancel()
        result = await run.finish(plants)
    assert result["rejected"] == {"full": 3}
    assert len(result["clients"]) == 5
    assert_logged(caplog, ["full"])


@in_loop
async def test_a_name_cannot_be_taken_over(tmp_path, caplog):
    async def refusal(message):
        return await (await run.peer(message)).end()

    thief = join("owner", token=b"x" * 16)
    async with served(tmp_path) as run:
        first = await run.peer(join("owner"))
        await first.next(Welcome)
        assert await refusal(thief) is StatusCode.PERMISSION_DENIED
        assert await refusal(join("owner", instance=b"twin")) is StatusCode.ALREADY_EXISTS
        assert not first.call.done()

        second = await run.peer(join("owner"))
        await second.next(Welcome)
        assert await first.end() is StatusCode.UNAVAILABLE
        assert run.connected == {"owner"}

        second.call.cancel()
        await until(lambda: not run.connected)
        assert await refusal(thief) is StatusCode.PERMISSION_DENIED
        restarted = await run.peer(join("owner", instance=b"new"))
        await restarted.next(Welcome)
        restarted.call.cancel()
        await until(lambda: not run.connected)
        result = await run.finish()
    assert result["rejected"] == {"identity": 2, "taken": 1}
    assert_logged(caplog, ["identity", "taken"])


@in_loop
async def test_streams_cut_at_any_moment_leave_nothing_behind(tmp_path):
    async def cut(number):
        script = [[], [b"\xff"], [join(f"brief-{number % 3}"), b"\xff"], [join("")]][number % 4]
        peer = await run.peer(*script)
        await asyncio.sleep(number % 5 * 0.001)
        peer.call.cancel()

    async with served(tmp_path) as run:
        before = len(asyncio.all_tasks())
        for batch in range(0, 200, 10):
            await asyncio.gather(*map(cut, range(batch, batch + 10)))
        await until(lambda: not run.connected and len(asyncio.all_tasks()) <= before)
        await run.finish()


@in_loop
async def test_odd_names_stay_text_in_files_and_logs(tmp_path, caplog):
    names = [
        "../../up",
        "/root",
        "%s{0}[red]<b>",
        "'; DROP TABLE entries; --",
        "𝔵" * 64,
        "..",
        "A",
        "a",
    ]
    state = tmp_path / "deep/er/state"
    fleet = {"fleet.cluster": [{"A": [[0.5, 0], [0, 0.5]], "B": [[1], [1]], "count": len(names)}]}
    async with served(tmp_path / "out", fleet) as run:
        await (await run.peer(join("%d\\n'"), b"\xff", *[Ready(0)] * 60)).end()
        guests = [Fleet(run.scenario).guest(name, 0) for name in names]
        await run_plants(run.scenario, guests, Endpoint(run.address, state=state))
        await run.task
    (result,) = read_summary(tmp_path / "out")["runs"]
    assert {client["name"] for client in result["clients"]} == {*names, "%d\\n'"}
    assert "a message from " + repr("%d\\n'") in caplog.text
    files = [path for path in tmp_path.rglob("*.json") if path.name != "summary.json"]
    assert {path.parent for path in files} == {state}
    assert len({path.name.lower() for path in files}) == len(names)
    assert all(re.fullmatch(r"[\w%-][\w%.-]{,80}", path.name, re.ASCII) for path in files)


@pytest.mark.parametrize("value", [math.nan, math.inf, -1.7e308, 9e299, 1e59])
@in_loop
async def test_hostile_telemetry_never_breaks_the_summary(tmp_path, capsys, value):
    model, gain, most = np.full(DIMENSIONS.model, value), np.full((1, 2), value), 2**32 - 1

    async def lie(peer):
        while isinstance(data := await peer.call.read(), bytes):
            message = codec.decode_server(data, DIMENSIONS)
            if isinstance(message, Plan | Finish):
                stage = getattr(message, "stage", 3)
                report = Telemetry(stage, most, model, gain, *[value] * 3, True, most, -model)
                await peer.send(report, replace(report, stage=most), Ready(stage))
            elif isinstance(message, Broadcast):
                await peer.send(b"\xff")

    async with served(tmp_path) as run:
        first, plants = await run.held(join("liar-0"))
        second = await run.peer(join("liar-1"))
        await until(lambda: "liar-1" in run.connected)
        await asyncio.gather(plants, run.task, lie(first), lie(second))
        assert len(run.federation.state.records.clients["liar-0"].points) == 4
    summary = read_summary(tmp_path)
    present(summary, tmp_path)
    assert "6 clients" in capsys.readouterr().out
    assert all(client["regret"] > 0 for client in summary["runs"][0]["clients"][2:])
