"""The client processes of `fleetlqr run`."""

import asyncio
import json
import os
import subprocess
import sys
import tempfile
from itertools import pairwise
from pathlib import Path
from typing import Any

from fleetlqr.errors import RunError
from fleetlqr.scenario.keys import Scenario
from fleetlqr.tls.transport import Address

# If the server is killed outright, its clients have nobody to wait for.
_GIVE_UP_SECONDS = 15


class ClientProcesses:
    def __init__(self) -> None:
        self._processes: list[subprocess.Popen[bytes]] = []
        self._folder = tempfile.TemporaryDirectory(prefix="fleetlqr-")

    def start(self, scenario: Scenario, address: Address, plants: int, processes: int) -> None:
        """They get the scenario as the server saw it, whatever becomes of its file."""
        document = "\n".join(f"{key} = {toml_value(v)}" for key, v in scenario.as_dict().items())
        (path := Path(self._folder.name, "scenario.toml")).write_text(document, encoding="utf-8")
        edges = [plants * part // processes for part in range(processes + 1)]
        for first, end in pairwise(edges):
            flags = f"--server {address} --index {first} --count {end - first} --quiet"
            command = [sys.executable, "-P", "-m", "fleetlqr_cli", "client", str(path)]
            process = subprocess.Popen(
                [*command, *flags.split(), "--give-up", str(_GIVE_UP_SECONDS)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                # Ctrl-C goes to this process alone, which then ends its children in order.
                start_new_session=True,
            )
            self._processes.append(process)

    async def watch(self) -> None:
        """Raise once every process has failed; the server can do without some of them."""
        while not (self._processes and all(process.poll() for process in self._processes)):
            await asyncio.sleep(0.2)
        raise RunError("all client processes have failed")

    def stop(self) -> None:
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.wait()
        self._folder.cleanup()


def default_count() -> int:
    return max(2, min(os.cpu_count() or 2, 8))


def toml_value(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return json.dumps(value)
