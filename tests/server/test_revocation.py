"""Shutting out a key, certificates that only observe, and the rate of calls."""

import asyncio
import shutil

import grpc
import pytest
from grpc import StatusCode

from fleetlqr import InputError
from fleetlqr.protocol.messages import Welcome
from fleetlqr.tls import transport
from fleetlqr.tls.authority import issue
from fleetlqr.tls.revocations import read_revocations, revoke
from fleetlqr_cli.commands.certs import certs as certs_command
from fleetlqr_cli.output.status import fetch
from support.peers import in_loop, join, served
from support.runs import ROOT


@pytest.fixture
def certs(tmp_path):
    certs_command(tmp_path / "certs", 4, ["robot"], observer=["ops"])
    return tmp_path / "certs"


@in_loop
async def test_a_running_server_shuts_out_a_stolen_key_and_takes_a_new_one(tmp_path, certs):
    stolen = transport.client_credentials(certs, "robot")
    async with served(tmp_path / "out", certs=certs) as run:
        thief = await run.peer(join("robot"), credentials=stolen)
        await thief.next(Welcome)
        certs_command(certs, client=["robot"], revoke=["robot"])
        assert await thief.end() is StatusCode.PERMISSION_DENIED
        (certs / "revoked.json").write_text("{")
        await asyncio.sleep(0.6)
        again = await run.peer(join("robot"), credentials=stolen)
        assert await again.end() is StatusCode.PERMISSION_DENIED
        with pytest.raises(InputError, match="has been revoked"):
            await fetch(run.address, stolen)
        fresh = transport.client_credentials(certs, "robot")
        owner = await run.peer(join("robot", instance=b"new"), credentials=fresh)
        await owner.next(Welcome)
        assert run.rejected == {"revoked": 3}
    with pytest.raises(InputError, match=r"revoked\.json is damaged"):
        async with served(tmp_path / "other", certs=certs):
            pass


@in_loop
async def test_a_server_that_cannot_obey_its_list_stops(tmp_path, certs, monkeypatch):
    def broken(*_):
        raise MemoryError

    async with served(tmp_path / "out", certs=certs) as run:
        monkeypatch.setattr("fleetlqr.tls.revocations.read_list", broken)
        with pytest.raises(MemoryError):
            await run.task


def test_a_retired_name_gets_a_new_key_only_by_name(certs):
    with pytest.raises(InputError, match="did you mean 'robot'"):
        revoke(certs, ["plant-001", "robto"])
    with pytest.raises(InputError, match="a/b"):
        certs_command(certs, client=["a/b"], revoke=["plant-001"])
    assert read_revocations(certs) == {}
    certs_command(certs, revoke=["plant-001"])
    certs_command(certs, 5)
    assert sorted(path.stem[-1] for path in certs.glob("plant*.key")) == list("0234")
    with pytest.raises(InputError, match="is an observer's"):
        issue(certs, ["ops"])


def test_the_first_format_of_the_list_opens(tmp_path):
    shutil.copy(ROOT / "tests/stored/format-4/revoked.json", tmp_path)
    assert read_revocations(tmp_path) == {"plant-001": 2, "robot": 1}


@in_loop
async def test_an_observer_cannot_join_and_one_identity_cannot_flood(tmp_path, certs):
    ops = transport.client_credentials(certs, "ops")
    async with served(tmp_path / "out", certs=certs) as run:
        peer = await run.peer(join("ops"), credentials=ops)
        assert await peer.end() is StatusCode.PERMISSION_DENIED
        assert (await fetch(run.address, ops))["expected"] == 4
        channel, answers = run.channel(ops), []
        for _ in range(15):
            calls = [transport.ask_status(channel, 20) for _ in range(10)]
            answers += await asyncio.gather(*calls, return_exceptions=True)
        refused = [answer.code() for answer in answers if isinstance(answer, grpc.RpcError)]
        assert set(refused) == {StatusCode.RESOURCE_EXHAUSTED}
        assert len(refused) <= 102
        assert (await run.finish())["rejected"] == {"identity": 1, "rate": len(refused)}
