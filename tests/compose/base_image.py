"""A stand-in for the official Python image, for machines that reach no image registry.

It is Debian with Python, plus wheels from the host that pip is told to prefer to any index. So
the Dockerfile builds unchanged, and without a network. Both layers are kept between test runs.
"""

import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest

REPOSITORY = "fleetlqr-test-base"
_UNUSED = ("var/cache/apt", "var/lib/apt/lists", "usr/share/doc", "usr/share/locale")


def stand_in(engine, checkout):
    project = tomllib.loads((checkout / "pyproject.toml").read_text())
    wanted = project["build-system"]["requires"] + project["project"]["dependencies"]
    wanted += project["project"]["optional-dependencies"]["web"]
    constraints = checkout / "constraints.txt"
    debian = _debian(engine)
    digest = hashlib.sha256(repr([debian, wanted, constraints.read_text()]).encode()).hexdigest()
    tag = f"{REPOSITORY}:wheels-{digest[:12]}"
    if engine.images.list(tag):
        return tag
    ask = ["python3", "-c", "import platform; print(platform.python_version())"]
    version = engine.containers.run(debian, ask, remove=True, network_mode="none").decode().strip()
    with tempfile.TemporaryDirectory() as context:
        download = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:"]
        download += [f"--python-version={version}", f"--constraint={constraints}"]
        subprocess.run([*download, f"--dest={context}/wheels", *wanted], check=True)
        Path(context, "Dockerfile").write_text(
            f"FROM {debian}\nCOPY wheels /wheels\nENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels\n"
        )
        engine.images.build(path=context, tag=tag, forcerm=True, rm=True)
    return tag


def _debian(engine):
    tag = f"{REPOSITORY}:debian"
    if engine.images.list(tag):
        return tag
    if not shutil.which("debootstrap") or os.geteuid() != 0:
        pytest.fail(
            "the stand-in base image needs root and debootstrap; with an image registry in reach, "
            "run BASE_IMAGE=python:3.11-slim make compose-test",
            pytrace=False,
        )
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    with tempfile.TemporaryDirectory() as folder:
        root, archive = Path(folder, "root"), Path(folder, "root.tar")
        packages = "--variant=minbase", "--include=python3-pip"
        subprocess.run(["debootstrap", *packages, release, root, _mirror(release)], check=True)
        excluded = [f"--exclude=./{path}" for path in _UNUSED]
        subprocess.run(["tar", "-cf", archive, "-C", root, *excluded, "."], check=True)
        subprocess.run(["docker", "import", archive, tag], check=True)
    return tag


def _mirror(release):
    query = ["apt-get", "indextargets", "--format=$(REPO_URI)", f"Codename: {release}"]
    mirrors = subprocess.check_output(query, text=True).split()
    if not mirrors:
        pytest.fail(f"apt knows no mirror for {release}; run apt-get update", pytrace=False)
    return mirrors[0]
