"""A client after a power cut, behind a proxy, without a home, or with a wrong clock."""

import asyncio
import time
from datetime import timedelta

import grpc
import pytest

from fleetlqr import InputError, RunError
from fleetlqr.tls import authority, transport
from fleetlqr.tls.authority import issue
from fleetlqr.tls.credentials import Identity
from fleetlqr_cli.output.status import fetch
from fleetlqr_client.connection.identity import token_for
from fleetlqr_client.connection.link import Endpoint, Link
from support.peers import DIMENSIONS, false_server, in_loop, served, until
from support.relay import http_error, relayed


def linked(address, name="plant-000", **endpoint):
    link = Link(Endpoint(address, **endpoint), name, DIMENSIONS, lambda message: ())
    return link, asyncio.create_task(link.run())


async def stop(*tasks):
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


@in_loop
async def test_after_a_power_cut_the_name_is_free_within_an_old_clients_patience(tmp_path):
    async with served(tmp_path) as run, relayed(run.address) as relay:
        old, task = linked(relay.address)
        await until(lambda: old.connected)
        relay.silent = True
        await stop(task)
        new, task = linked(run.address)
        await until(lambda: new.connected or task.done())
        assert new.connected
        # The first release asks at least seven times in its three seconds.
        assert run.rejected["taken"] <= 6
        await stop(task)
        relay.cut()
        await until(lambda: not run.connected)
        await run.finish()


@in_loop
async def test_a_second_copy_is_refused_and_the_first_stays(tmp_path):
    async with served(tmp_path) as run:
        first, task = linked(run.address)
        await until(lambda: first.connected)
        start = time.monotonic()
        with pytest.raises(InputError, match="connected from another process"):
            await linked(run.address)[1]
        assert time.monotonic() - start < 10
        await asyncio.sleep(1)
        assert first.connected
        assert run.connected == {"plant-000"}
        await stop(task)


@pytest.mark.parametrize("status", [404, 403, 502])
@in_loop
async def test_a_proxys_error_is_an_outage_once_the_client_has_joined(tmp_path, status):
    async with served(tmp_path) as run, relayed(run.address) as relay:
        async with http_error(status) as (proxy, answered):
            link, task = linked(relay.address)
            await until(lambda: link.connected)
            relay.target = proxy
            relay.cut()
            await until(lambda: len(answered) > 1 or task.done())
            relay.target = run.address
            await until(lambda: link.connected or task.done())
            assert link.connected
            if status == 404:
                with pytest.raises(InputError, match="404"):
                    await linked(proxy, "newcomer")[1]
        await stop(task)


@pytest.mark.parametrize(
    ("text", "final"),
    [
        ("", False),
        ("RBAC: access denied", False),
        ("this key of 'plant-000' has been revoked", True),
    ],
    ids=["an authoriser is down", "a proxy's rule", "a released server"],
)
@in_loop
async def test_only_a_denial_from_a_fleetlqr_server_is_final(tmp_path, text, final):
    calls = []

    async def deny(_requests, context):
        calls.append(text)
        await context.abort(grpc.StatusCode.PERMISSION_DENIED, text)

    denying = false_server(Session=grpc.stream_stream_rpc_method_handler(deny))
    async with served(tmp_path) as run, relayed(run.address) as relay, denying as proxy:
        link, task = linked(relay.address)
        await until(lambda: link.connected)
        relay.target = proxy
        relay.cut()
        await until(lambda: len(calls) > 2 or task.done())
        relay.target = run.address
        await until(lambda: link.connected or task.done())
        assert task.done() == final
        assert not final or isinstance(task.exception(), InputError)
        await stop(task)


def test_a_home_that_cannot_be_written_to_is_named_at_the_first_start(tmp_path, caplog):
    (tmp_path / "home").write_text("")
    assert token_for("a", tmp_path / "home/state") != token_for("b", tmp_path / "home/state")
    (record,) = caplog.records
    assert f"cannot keep a secret in {tmp_path}/home/state" in record.getMessage()


def test_a_secret_is_kept_where_there_are_no_links(tmp_path, monkeypatch):
    def refuse(*paths):
        raise PermissionError

    monkeypatch.setattr("os.link", refuse)
    token_for("a", tmp_path)
    assert [(path.name, path.stat().st_mode & 0o777) for path in tmp_path.iterdir()] == [
        ("secret", 0o600)
    ]


@pytest.mark.parametrize(
    ("late", "message"),
    [("server", r"not yet valid by this machine's clock"), ("a", r"if its own clock is wrong")],
)
@in_loop
async def test_a_wrong_clock_is_named(tmp_path, monkeypatch, late, message):
    """A certificate from the future is what a clock in the past sees."""
    issue(tmp_path, ["a"])
    for suffix in ("crt", "key"):
        (tmp_path / f"{late}.{suffix}").unlink()
    monkeypatch.setattr(authority, "_CLOCK_SKEW", timedelta(days=-9))
    issue(tmp_path, ["a"])
    with pytest.raises(InputError, match=r"this machine's clock says .*; set the clock$"):
        Identity(tmp_path, "server") and transport.client_credentials(tmp_path, "a")
    ca, *pems = (
        (tmp_path / name).read_bytes()
        for name in ("ca.crt", "server.key", "server.crt", "a.key", "a.crt")
    )
    async with false_server(grpc.ssl_server_credentials([pems[:2]], ca, True)) as address:
        with pytest.raises((InputError, RunError), match=message):
            await fetch(address, grpc.ssl_channel_credentials(ca, *pems[2:]))
