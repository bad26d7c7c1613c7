"""What the host's user gives a container. Only this may name code to load, never the notice."""

import os
import shlex
import tempfile
from pathlib import Path

from fleetlqr.errors import InputError

GIVEN_SCENARIO = Path("/run/secrets/scenario")
RESULTS = Path("/results")
_CODE = Path("/code")


def read_given(scenario: Path) -> bytes:
    try:
        return scenario.read_bytes()
    except PermissionError:
        raise InputError(
            "the container may not read the SCENARIO file; run `chmod a+r` on it and, under "
            "SELinux, `chcon -t container_file_t`"
        ) from None


def given_overrides() -> list[str]:
    try:
        return shlex.split(os.environ["SET"])
    except ValueError as error:
        raise InputError(
            f"SET holds section.key=value words, quoted as in a shell: {error}"
        ) from None


def enter_hosts_folder() -> None:
    """Work where relative paths, to the user's code and to results, read as they do on the host."""
    os.chdir(tempfile.mkdtemp(prefix="code-"))
    targets = {entry.name: entry for entry in (*_CODE.glob("*"), RESULTS)}
    for name, target in targets.items():
        Path(name).symlink_to(target)
