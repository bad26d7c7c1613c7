"""A whole federation on this machine over gRPC: a server here, and the clients in processes."""

import asyncio
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import cloudpickle

from fleetlqr.aggregation import Rule
from fleetlqr.errors import InputError, RunError
from fleetlqr.process import ONE_THREAD
from fleetlqr.scenario.keys import Scenario
from fleetlqr.scenario.own_code import name_of
from fleetlqr.scenario.resolution import require_horizon, with_rule
from fleetlqr.storage.run_folder import RunFolder, claim
from fleetlqr.tls.transport import Address
from fleetlqr.truth.fleet import Fleet
from fleetlqr_client.attacks import Attack, check_fit_for_network
from fleetlqr_client.connection.link import Endpoint
from fleetlqr_client.simulation.remote import run_plants
from fleetlqr_lab.trace import Trace
from fleetlqr_server.federation import Federation
from fleetlqr_server.network.lifetime import serve
from fleetlqr_server.network.listener import Listener

# If the server is killed outright, its clients have nobody to wait for.
_GIVE_UP_SECONDS = 15


def run(
    scenario: Scenario,
    *,
    rule: Rule | None = None,
    attack: Attack | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    trace: bool = False,
) -> dict[str, Any]:
    """Run a federation over gRPC on loopback. The arguments and the result are `simulate`'s."""
    from fleetlqr_lab.report.page import add_report

    Trace.check_folder(out, wanted=trace)
    with TemporaryDirectory() as spare, claim(Path(out or spare), overwrite=overwrite) as folder:
        job = federate(with_rule(scenario, rule), folder, rule=rule, attack=attack, trace=trace)
        summary = _outside_any_loop(lambda: asyncio.run(job))
        if out is not None:
            add_report(folder.path)
    return dict(summary["runs"][0])


def _outside_any_loop(work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """A notebook's thread has an event loop running already."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(work).result()
    return work()


async def federate(
    scenario: Scenario,
    folder: RunFolder,
    *,
    processes: int | None = None,
    rule: Rule | None = None,
    attack: Attack | None = None,
    trace: bool = False,
    observe: Callable[[Federation], None] = lambda federation: None,
) -> dict[str, Any]:
    """Run to the end, write summary.json, and return its content."""
    require_horizon(scenario)
    check_fit_for_network(scenario.adversary)
    children = _ClientProcesses(scenario, attack, processes)
    with Trace.kept_in(folder.path, wanted=trace) as on_round:
        server = asyncio.create_task(
            serve(
                scenario,
                folder,
                Listener(Address("127.0.0.1", 0)),
                rule=rule,
                on_listening=children.start,
                on_round=on_round,
                observe=observe,
            )
        )
        try:
            while not server.done():
                await asyncio.wait([server], timeout=0.2)
                children.check()
            return server.result()
        finally:
            children.stop()
            server.cancel()
            await asyncio.wait([server])


class _ClientProcesses:
    """Each gets its job on standard input, and writes to standard output why it has failed."""

    def __init__(self, scenario: Scenario, attack: Attack | None, count: int | None) -> None:
        plants = Fleet(scenario).size
        count = min(count or max(2, min(os.cpu_count() or 2, 8)), plants)
        self._edges = [plants * part // count for part in range(count + 1)]
        self._processes: list[subprocess.Popen[bytes]] = []
        try:
            self._job = cloudpickle.dumps((scenario, attack))
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(f"cannot send {name_of(attack)} to the clients: {error}") from None

    def start(self, address: Address) -> None:
        settings = ONE_THREAD | {"GRPC_VERBOSITY": "NONE"} | dict(os.environ)
        for first, end in pairwise(self._edges):
            start = f"from {__name__} import _play; _play('{address}', {first}, {end})"
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", start],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=settings,
                # Ctrl-C goes to this process alone, which then ends its children in order.
                start_new_session=True,
            )
            self._processes.append(process)
        for process in self._processes:
            assert process.stdin is not None
            with suppress(BrokenPipeError), process.stdin:
                process.stdin.write(pickle.dumps(sys.path) + self._job)

    def check(self) -> None:
        """The server can do without some that crash, but not without one that names a fault."""
        failed = [process for process in self._processes if process.poll()]
        for process in failed:
            if process.stdout is not None and (cause := process.stdout.read()):
                raise (InputError if process.returncode == 2 else RunError)(cause.decode())
        if failed and failed == self._processes:
            raise RunError("all client processes have failed")

    def stop(self) -> None:
        for process in self._processes:
            with process:
                process.kill()


def _play(address: str, first: int, end: int) -> None:
    """What a client process runs. Whatever a user's attack prints goes to standard error."""
    with os.fdopen(os.dup(1), "w", encoding="utf-8") as causes:
        os.dup2(2, 1)
        sys.path += pickle.load(sys.stdin.buffer)
        scenario, attack = pickle.load(sys.stdin.buffer)
        endpoint = Endpoint(Address.parse(address), None, None, _GIVE_UP_SECONDS)
        members = Fleet(scenario).members()[first:end]
        try:
            asyncio.run(run_plants(scenario, members, endpoint, attack=attack))
        except (InputError, RunError) as error:
            causes.write(f"{error!s:.2000}")
            sys.exit(2 if isinstance(error, InputError) else 1)
