"""The token that proves ownership of a name on a server without TLS."""

import contextlib
import hmac
import os
import secrets
import tempfile
from functools import cache
from pathlib import Path

from fleetlqr.errors import InputError

_SECRET_BYTES = 32


def token_for(name: str, state: Path | None) -> bytes:
    """The same after a restart, so that a client can return; unguessable for anyone else."""
    if state is None:
        home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
        state = Path(home) / "fleetlqr"
    return hmac.digest(_secret(state), name.encode(errors="replace"), "sha256")


@cache
def _secret(folder: Path) -> bytes:
    path, fresh = folder / "secret", secrets.token_bytes(_SECRET_BYTES)
    try:
        if not path.exists():
            _create(path, fresh)
        secret = path.read_bytes()
    except OSError:
        # With nowhere to keep it, the name stays ours for the life of this process only.
        return fresh
    if len(secret) < _SECRET_BYTES:
        raise InputError(f"the secret {path} is too short to protect a name; remove it")
    return secret


def _create(path: Path, secret: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent) as draft:
        draft.write(secret)
        draft.flush()
        os.fsync(draft.fileno())
        # Linking fails if the file exists, so racing processes agree on one secret.
        with contextlib.suppress(FileExistsError):
            os.link(draft.name, path)
