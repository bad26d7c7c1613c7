"""The package as users get it: in a clean environment, away from the checkout."""

import os
import subprocess
import sys
import zipfile

import pytest

from support.docs import shell_examples
from support.processes import read_summary
from support.runs import ROOT

pytestmark = pytest.mark.release

PACKAGES = ["fleetlqr", "fleetlqr_server", "fleetlqr_client", "fleetlqr_lab", "fleetlqr_cli"]


def call(*command, cwd, **options):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(folder, requirement):
    call(sys.executable, "-m", "venv", "env", cwd=folder)
    pins = ["--constraint", ROOT / "constraints.txt"]
    call(folder / "env/bin/pip", "install", "--no-compile", *pins, requirement, cwd=folder)
    return folder / "env/bin"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    call(sys.executable, "-m", "build", "--outdir", folder, cwd=ROOT)
    (built,) = folder.glob("*.whl")
    return built


def test_the_wheel_holds_the_typed_packages_and_nothing_else(wheel):
    names = zipfile.ZipFile(wheel).namelist()
    assert {name.split("/")[0] for name in names if ".dist-info" not in name} == set(PACKAGES)
    assert {f"{package}/py.typed" for package in PACKAGES} <= set(names)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_run_works_with_no_file_at_hand(source, wheel, tmp_path):
    programs = install(tmp_path, wheel if source == "wheel" else f"git+{ROOT.as_uri()}")
    assert "regret per honest client" in call(programs / "fleetlqr", "run", cwd=tmp_path)
    (run,) = read_summary(tmp_path / "runs/run")["runs"]
    assert run["cost_ratio"] < 1.02
    assert (tmp_path / "runs/run/report.html").exists()


@pytest.mark.parametrize(("page", "script"), shell_examples().items(), ids=shell_examples())
def test_a_pages_commands_run_as_written(page, script, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    path = f"{os.path.dirname(sys.executable)}{os.pathsep}{os.environ['PATH']}"  # noqa: PTH120
    call("bash", "-euc", script, cwd=tmp_path, env=os.environ | {"PATH": path})


def test_the_demo_learns_under_attack(processes, tmp_path):
    processes.run("run", ROOT / "examples/demo.toml", "--out", "demo")
    (run,) = read_summary(tmp_path / "demo")["runs"]
    assert any(not client["honest"] for client in run["clients"])
    assert run["cost_ratio"] < 1.02
    assert run["misclassified"] == 0
