"""The token that proves ownership of a name on a server without TLS."""

import hmac
import logging
import os
import secrets
import tempfile
from functools import cache
from pathlib import Path

from fleetlqr.errors import InputError
from fleetlqr.storage.atomic import make_folder, sync_folder

log = logging.getLogger("fleetlqr")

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
    except OSError as error:
        log.warning(
            "cannot keep a secret in %s (%s), so after a restart the server will not let this "
            "client have its name back; give it a state folder that it can write to",
            *(folder, error.strerror),
        )
        return fresh
    if len(secret) < _SECRET_BYTES:
        raise InputError(f"the secret {path} is too short to protect a name; remove it")
    return secret


def _create(path: Path, secret: bytes) -> None:
    make_folder(path.parent)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        draft.touch(0o600)
        with draft.open("wb") as file:
            file.write(secret)
            file.flush()
            os.fsync(file.fileno())
        # Linking fails if the file exists, so racing processes agree on one secret.
        try:
            os.link(draft, path)
        except OSError:
            # A memory card's file system has no links.
            if not path.exists():
                draft.replace(path)
    sync_folder(path.parent)
