"""Issuing certificates, and what mutual TLS lets in and keeps out."""

import os
import shutil
from datetime import timedelta

import grpc
import pytest
from cryptography import x509
from grpc import StatusCode

from fleetlqr import InputError, RunError
from fleetlqr.protocol.messages import Welcome
from fleetlqr.tls import authority, transport
from fleetlqr.tls.authority import issue
from fleetlqr.tls.credentials import Holder, Identity, read_chain, read_key
from fleetlqr.tls.transport import Address
from fleetlqr_cli.output.status import fetch
from support.peers import TINY, false_server, in_loop, join, served
from support.processes import free_address, read_summary, set_flags

PLANTS = [f"plant-{index:03}" for index in range(4)]


@pytest.fixture
def certs(tmp_path):
    issue(tmp_path / "certs", [*PLANTS, "localhost", "röbot 7"])
    return tmp_path / "certs"


@pytest.fixture
def foreign(tmp_path):
    issue(tmp_path / "foreign", PLANTS)
    return tmp_path / "foreign"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def pair(folder, name):
    return [(folder / f"{name}.{suffix}").read_bytes() for suffix in ("key", "crt")]


def unchecked(trusted, *identity):
    return grpc.ssl_channel_credentials((trusted / "ca.crt").read_bytes(), *identity)


def test_the_commands_run_over_tls(processes, tmp_path):
    hosts = ["--host", "Fleet.example", "--host", "192.0.2.7"]
    command = processes.run("certs", "pki", "--clients", 4, "--client", "ops", *hosts, umask=0)
    assert "5 issued, 0 kept" in command.out
    folder = tmp_path / "pki"
    modes = {path.name: path.stat().st_mode & 0o777 for path in folder.iterdir()}
    names = ["ca", "server", "ops", *PLANTS]
    assert modes == {f"{n}.key": 0o600 for n in names} | {f"{n}.crt": 0o644 for n in names}
    extensions = read_chain(folder, "server")[0].extensions
    covered = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    expected = {"localhost", "127.0.0.1", "::1", "fleet.example", "192.0.2.7"}
    assert {str(host.value) for host in covered} == expected

    (folder / "ca.key").unlink()
    address, flags = free_address(), [*set_flags(TINY), "--certs", "pki"]
    server = processes.start("server", *flags, "--listen", address, "--out", "out")
    server.wait_for("listening")
    status = processes.run("status", "--server", address, "--certs", "pki", "--name", "ops")
    assert "0 connected, 0 joined, 4 expected" in status.out
    processes.run("client", *flags, "--server", address, "--count", 4)
    server.expect()
    assert read_summary(tmp_path / "out")["runs"][0]["finished"]


def test_keys_are_private_from_their_creation(tmp_path, monkeypatch):
    modes, real_open = [], os.open

    def spy(path, flags, mode=0o777):
        if ".key" in os.path.basename(path):  # noqa: PTH119
            modes.append(mode)
        return real_open(path, flags, mode)

    monkeypatch.setattr(os, "open", spy)
    issue(tmp_path, ["a"])
    assert modes == [0o600] * 3


def test_a_second_call_adds_clients_and_replaces_nothing(certs):
    (certs / "plant-001.key").unlink()
    before = contents(certs)
    assert issue(certs, ["plant-001", "new", "new"], ["localhost"]) == ["new"]
    after = contents(certs)
    assert after.keys() - before.keys() == {"new.crt", "new.key"}
    assert before.items() <= after.items()
    read_chain(certs, "new")[0].verify_directly_issued_by(read_chain(certs, "ca")[0])


@pytest.mark.parametrize(
    ("clients", "hosts", "message"),
    [
        *(([name], [], "reserved") for name in ("ca", "server", "CA", "Server")),
        *(
            ([name], [], "a certificate's name")
            for name in ("", "..", "../x", "/x", "a\\b", ".a", "a\n", " a", "é" * 33, "\udcff")
        ),
        (["Plant-000"], [], "only in case"),
        (["b", "B"], [], "only in case"),
        *(([], [host], "a host is") for host in ("", "a:50051", "a b", "*.a", "1.2.3.456", "é")),
        ([], ["new.example"], "not valid for new.example; remove"),
    ],
)
def test_bad_requests_write_nothing(certs, clients, hosts, message):
    before = contents(certs)
    with pytest.raises(InputError, match=message):
        issue(certs, ["fine", *clients], hosts)
    assert contents(certs) == before


@pytest.mark.parametrize(
    ("file", "source", "message"),
    [
        ("ca.key", None, "not their authority's ca.key"),
        ("ca.crt", None, "cannot read"),
        ("ca.key", "ca.key", "not the key of ca.crt"),
        ("ca.key", "ca.crt", "not a key in PEM form"),
        ("ca.crt", "ca.key", "not a certificate in PEM form"),
        ("server.crt", "server.crt", "from another authority"),
        ("server.crt", None, "is missing"),
    ],
)
def test_a_damaged_folder_is_left_alone(certs, foreign, file, source, message):
    (certs / file).unlink()
    if source:
        shutil.copy(foreign / source, certs / file)
    before = contents(certs)
    with pytest.raises(InputError, match=message):
        issue(certs, ["new"])
    assert contents(certs) == before


def test_wrong_files_are_named_before_connecting(certs, foreign, tmp_path, monkeypatch):
    def install(folder, source, name):
        for suffix in ("crt", "key"):
            shutil.copy(folder / f"{source}.{suffix}", certs / f"{name}.{suffix}")

    install(foreign, "plant-000", "plant-000")
    install(certs, "plant-003", "plant-001")
    shutil.copy(certs / "plant-003.key", certs / "plant-002.key")
    for name, message in [
        ("plant-000", "from another authority"),
        ("plant-001", "names 'plant-003', not 'plant-001'"),
        ("plant-002", "not the key of plant-002.crt"),
        ("absent", r"cannot read .*absent\.crt"),
        ("server", "reserved"),
        ("../foreign/plant-000", "no slash"),
    ]:
        with pytest.raises(InputError, match=message):
            transport.client_credentials(certs, name)
    install(certs, "localhost", "server")
    with pytest.raises(InputError, match="not issued to a server"):
        Identity(certs, "server")
    monkeypatch.setattr(authority, "_LIFETIME", timedelta(hours=-1))
    issue(tmp_path / "old", ["a"])
    with pytest.raises(InputError, match="is valid from"):
        transport.client_credentials(tmp_path / "old", "a")


@in_loop
async def test_one_certificate_is_one_identity(tmp_path, certs):
    own = transport.client_credentials(certs, "röbot 7")
    async with served(tmp_path / "out", certs=certs) as run:
        for name in ("plant-000", "nobody", "Röbot 7"):
            peer = await run.peer(join(name), credentials=own)
            assert await peer.end() is StatusCode.PERMISSION_DENIED
        first = await run.peer(join("röbot 7"), credentials=own)
        await first.next(Welcome)
        twin = await run.peer(join("röbot 7", b"x" * 16, b"twin"), credentials=own)
        assert await twin.end() is StatusCode.ALREADY_EXISTS
        await first.call.done_writing()
        await first.end()
        result = await run.finish()
    assert result["rejected"] == {"identity": 3, "taken": 1}


@in_loop
async def test_only_the_authoritys_clients_get_in(tmp_path, certs, foreign):
    holder = read_chain(certs, "plant-000")[0]
    as_authority = authority._Signed(*read_key(certs, "plant-000", [holder]))
    authority._write(tmp_path, "forged", authority._new_peer(Holder("forged"), as_authority, []))
    key, forged = pair(tmp_path, "forged")
    intruders = [
        ("plant-000", None),
        ("plant-000", unchecked(certs)),
        ("plant-000", unchecked(certs, *pair(foreign, "plant-000"))),
        ("server", unchecked(certs, *pair(certs, "server"))),
        ("forged", unchecked(certs, key, forged + pair(certs, "plant-000")[1])),
    ]
    async with served(tmp_path / "out", certs=certs) as run:
        for name, credentials in intruders:
            peer = await run.peer(join(name), credentials=credentials)
            assert await peer.end() is StatusCode.UNAVAILABLE
            with pytest.raises((InputError, RunError)):
                await fetch(run.address, credentials)
        assert len((await run.finish())["clients"]) == 4


@in_loop
async def test_a_client_cannot_act_as_the_server(certs):
    async with false_server(grpc.ssl_server_credentials([pair(certs, "localhost")])) as address:
        credentials = transport.client_credentials(certs, "plant-000")
        with pytest.raises(InputError, match="not issued to a server"):
            await fetch(Address("localhost", address.port), credentials)


@pytest.mark.parametrize(
    ("server", "client", "host", "message"),
    [
        ("certs", None, "127.0.0.1", "uses TLS; pass --certs"),
        (None, "certs", "127.0.0.1", "does not use TLS"),
        ("certs", "foreign", "127.0.0.1", "no valid certificate from the authority"),
        ("certs", "certs", "127.0.0.2", "other host names"),
    ],
)
@in_loop
async def test_a_mismatch_is_explained_at_once(
    tmp_path, certs, foreign, server, client, host, message
):
    folders = {"certs": certs, "foreign": foreign, None: None}
    async with served(tmp_path / "out", certs=folders[server], address=Address(host, 0)) as run:
        with pytest.raises(InputError, match=message):
            await run.plants(certs=folders[client])
