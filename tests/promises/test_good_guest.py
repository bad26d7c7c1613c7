"""Living in the user's process, and on the user's system."""

import os
import subprocess
import sys
from importlib.metadata import version

import pytest

from support.peers import TINY
from support.processes import TIMEOUT, free_address, read_summary, set_flags

FORKS = """
import multiprocessing, os, sys
import grpc
from fleetlqr import RunError
from fleetlqr_client import Controller

def connect(address, name):
    return Controller.connect(address, name=name, Q=[[1]], R=[[1]], K0=[[0]], wait=True)

def drive(controller):
    for step in range(40):
        controller.step([step % 3])

def in_child(job):
    try:
        with connect(*job) if job else inherited as controller:
            drive(controller)
            return controller.status.connected
    except RunError as error:
        return "spawn" in str(error) and "told"

fork = multiprocessing.get_context("fork")
with connect(None, "alone") as inherited, fork.Pool(1) as pool:
    assert pool.map(in_child, [(sys.argv[1], "early")]) == [True]
with connect(sys.argv[1], "parent") as inherited:
    for _ in range(20):
        child = fork.Process(target=abs, args=[1])
        child.start()
        child.join()
        assert child.exitcode == 0
    with fork.Pool(2) as pool:
        print(pool.map(in_child, [(None, "alone"), (sys.argv[1], "child"), None]))
    drive(inherited)
    assert inherited.status.connected
"""

# Stands in for Windows, for the processes that a command starts too.
WITHOUT_POSIX = "import sys; sys.modules.update(fcntl=None, resource=None)"


def test_a_controller_uses_the_systems_resolver_and_leaves_forked_children_alone(processes):
    address = free_address()
    sizes = "--standing", "--states=1", "--inputs=1"
    processes.start("server", *sizes, "--listen", address).wait_for("listening")
    clean = {name: value for name, value in os.environ.items() if not name.startswith("GRPC")}
    # Only the system's resolver knows this short form of the loopback address.
    command = [sys.executable, "-c", FORKS, address.replace("127.0.0.1", "127.1")]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT, env=clean)
    assert (done.stdout, done.returncode) == ("[False, 'told', 'told']\n", 0), done.stderr


@pytest.mark.slow
def test_the_commands_work_without_the_modules_that_windows_lacks(processes, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WITHOUT_POSIX)
    options = {"env": os.environ | {"PYTHONPATH": str(tmp_path)}}
    flags = *set_flags(TINY), "--out=out"
    server = processes.start("server", *flags, "--listen=127.0.0.1:0", **options)
    server.wait_for("listening")
    assert "in use by another" in processes.run("simulate", *flags, status=2, **options).err
    server.kill()
    server.wait()
    processes.run("run", *flags, "--overwrite", "--processes=1", **options)
    assert read_summary(tmp_path / "out")["runs"][0]["finished"]


def test_a_controller_loads_no_library_that_it_can_do_without():
    heavy = {"aiohttp", "jinja2", "matplotlib", "pandas", "pydantic", "scipy"}
    program = (
        "import sys; from fleetlqr_client import Controller\n"
        "with Controller.connect(None, Q=[[1]], R=[[1]], K0=[[0]], wait=True) as controller:\n"
        "    [controller.step([step % 3]) for step in range(100)]\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True, timeout=TIMEOUT)
    assert heavy & set(loaded.split()) == set()


def test_the_version(processes):
    assert processes.run("--version").out == f"fleetlqr {version('fleetlqr')}\n"
