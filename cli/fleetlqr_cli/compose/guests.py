"""The containers of honest clients and of attackers: they wait for the server's notice."""

import itertools
import os
import shutil
import socket
import sys
import time
from pathlib import Path

from fleetlqr.errors import InputError, RunError
from fleetlqr.scenario.own_code import is_code_name
from fleetlqr_cli.compose.notice import (
    GIVEN_SCENARIO,
    HOST,
    PORT,
    POSTED_SCENARIO,
    Notice,
    enter_hosts_folder,
    given_overrides,
    read_given,
)
from fleetlqr_cli.output.terminal import log

_SERVER_WAIT = 20  # seconds
_STATE = Path("/state")


def client(share: str) -> list[str]:
    """`share` is K/N: this is the Kth of N containers among which the plants are divided."""
    number, containers = map(int, share.split("/"))
    enter_hosts_folder()
    notice = _await_server()
    first, end = (notice.plants * k // containers for k in (number - 1, number))
    if first == end:
        log.info("nothing to do: the other containers run all %d plants", notice.plants)
        sys.exit(0)
    state = _STATE / f"client-{number}" / notice.token
    for earlier in set(state.parent.glob("*")) - {state}:
        shutil.rmtree(earlier)
    flags = [f"--index={first}", f"--count={end - first}", f"--state={state}"]
    # Said again, so that a later change to the posted file cannot name other code.
    return [*_joining(notice), f"--set=adversary.attack={_fleets_attack(notice)}", *flags]


def _fleets_attack(notice: Notice) -> str:
    """The attack of the scenario's own liars, unless it is code that only the notice names."""
    from fleetlqr.scenario.loading import load_scenario, parse_overrides

    posted = load_scenario(POSTED_SCENARIO, parse_overrides(notice.overrides)).adversary.attack
    if is_code_name(posted):
        read_given(GIVEN_SCENARIO)
        given = load_scenario(GIVEN_SCENARIO, parse_overrides(given_overrides()))
        if posted != given.adversary.attack:
            raise InputError(
                f"the server names the attack {posted!r:.80}, and this container's SCENARIO and "
                "SET do not; start it with the same ones as the server"
            )
    return posted


def attacker() -> list[str]:
    enter_hosts_folder()
    notice, number = _await_server(), _claim_number()
    cluster = os.environ["CLUSTER"] or (number - 1) % notice.clusters
    flags = [
        f"--name=attacker-{number}",
        f"--cluster={cluster}",
        f"--attack={os.environ['ATTACK']}",
    ]
    if strength := os.environ["STRENGTH"]:
        flags.append(f"--strength={strength}")
    # Only the secret behind the name is kept, so an attacker may return with another attack.
    os.environ["XDG_STATE_HOME"] = str(_STATE)
    return [*_joining(notice), *flags, f"--give-up={_SERVER_WAIT}"]


def _claim_number() -> int:
    """The lowest number that no running replica has. Compose does not tell a replica its own."""
    import fcntl

    for number in itertools.count(1):
        lock = os.open(_STATE / f"{number}.lock", os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(lock)
        else:
            os.set_inheritable(lock, True)
            break
    return number


def _joining(notice: Notice) -> list[str]:
    return ["client", *notice.scenario, f"--server={HOST}:{PORT}"]


def _await_server() -> Notice:
    end = time.monotonic() + _SERVER_WAIT
    while time.monotonic() < end:
        try:
            socket.create_connection((HOST, PORT), timeout=1).close()
            if notice := Notice.read():
                return notice
        except ConnectionRefusedError:
            # The server's container runs, however slowly it starts: it will listen or end.
            end = time.monotonic() + _SERVER_WAIT
        except OSError:
            pass
        time.sleep(0.2)
    raise RunError(f"no run to join within {_SERVER_WAIT} s; see `docker compose logs server`")
