"""What a container is told: by the host's user, and by the notice that the server posts.

Only the host's user may name code to load.
"""

import json
import os
import shlex
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path

from fleetlqr.errors import InputError
from fleetlqr.storage.atomic import write_atomically

HOST, PORT = "server", 50051

POSTED_SCENARIO = Path("/notice/scenario.toml")
_NOTICE = Path("/notice/run.json")


@dataclass(frozen=True)
class Notice:
    folder: str
    token: str  # tells runs apart, also where a deleted folder's name is used again
    overrides: list[str]
    plants: int
    clusters: int

    @staticmethod
    def read() -> "Notice | None":
        return Notice(**json.loads(_NOTICE.read_text())) if _NOTICE.exists() else None

    def post(self, scenario: bytes) -> None:
        write_atomically(POSTED_SCENARIO, scenario)
        write_atomically(_NOTICE, json.dumps(asdict(self)).encode())

    @property
    def scenario(self) -> list[str]:
        return [str(POSTED_SCENARIO), *(f"--set={override}" for override in self.overrides)]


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
