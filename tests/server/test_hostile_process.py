"""The server as a process: where it listens, what it prints and how much memory it takes."""

import asyncio
import re
import socket
from pathlib import Path

import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from fleetlqr import InputError
from fleetlqr.protocol import limits
from fleetlqr.protocol.messages import Welcome
from fleetlqr.tls import transport
from fleetlqr.tls.transport import Address
from fleetlqr_cli.arguments.options import DEFAULT_ADDRESS
from fleetlqr_server.network.listener import Listener
from support.peers import TINY, Served, in_loop, join, served
from support.processes import free_address, read_summary, set_flags


class UnboundServer:
    """Notes where it was asked to listen, and opens no socket."""

    def __init__(self):
        self.asked = []

    def add_insecure_port(self, address):
        self.asked.append(address)
        return 1


def test_the_default_address_is_loopback():
    assert Address.parse(DEFAULT_ADDRESS).is_loopback


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1", "127.0.0.1.invalid", "0"])
def test_other_addresses_need_tls_or_insecure(host):
    server, address = UnboundServer(), Address.parse(f"{host}:1")
    with pytest.raises(InputError, match=r"--certs .* or --insecure"):
        Listener(address).identity()
    listener = Listener(address, insecure=True)
    listener.bind(server, listener.identity())
    assert server.asked == [f"{host}:1"]


@pytest.mark.parametrize("host", ["127.0.0.1", "127.8.8.8", "[::1]", "localhost"])
def test_loopback_needs_neither(host):
    listener = Listener(Address.parse(f"{host}:0"))
    assert listener.bind(UnboundServer(), listener.identity()) == Address(host, 1)


def test_a_port_in_use_gets_one_message(processes):
    # gRPC would share this port, were it left to its defaults.
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as holder:
        address = f"127.0.0.1:{holder.getsockname()[1]}"
        command = processes.run("server", "--listen", address, status=2)
    (line,) = command.err.splitlines()
    assert f"cannot listen on {address}: the port is in use" in line


@in_loop
async def test_the_standard_health_service_answers(tmp_path):
    async with served(tmp_path) as run:
        health = health_pb2_grpc.HealthStub(run.channel())
        for name in ("", transport.SERVICE):
            reply = await health.Check(health_pb2.HealthCheckRequest(service=name))
            assert reply.status == health_pb2.HealthCheckResponse.SERVING


def peak_mebibytes(process):
    """The kernel's own mark, since a sample would miss what is soon freed."""
    return (
        int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1024
    )


@in_loop
async def test_memory_and_the_log_stay_bounded(processes, tmp_path):
    run = Served(tmp_path, {}, None)
    run.address = Address.parse(free_address())
    flags = set_flags(TINY | {"learning.warm_start": 0.03, "learning.first_exploration": 1})
    server = processes.start("server", *flags, "--listen", run.address, "--out", "out")
    server.wait_for("listening")
    before = peak_mebibytes(server)
    large, huge = bytes(3 * limits.CLIENT_MESSAGE_BYTES), bytes(100 * limits.CLIENT_MESSAGE_BYTES)
    for messages in ([huge], [join("a"), huge], [join("b"), *[large] * 100], *[[large]] * 20):
        await run.blast(*messages)
    assert peak_mebibytes(server) - before < 45
    for number in range(20):
        peer = await run.peer(join(f"brief-{number}"))
        await peer.next(Welcome)
        await run.channels[-1].close()
    await run.plants()
    await asyncio.to_thread(server.expect)
    (result,) = read_summary(tmp_path / "out")["runs"]
    assert result["rejected"] == {"silent": 1, "oversized": 72, "flood": 1}
    lines = server.err.splitlines()
    assert len(lines) < 30
    assert all(
        line.startswith(("warning: rej", "listening", "epoch")) or "joined" in line
        for line in lines
    )
