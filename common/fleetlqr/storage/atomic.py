"""Writing files so that a crash, a power cut or a full disk never leaves half of one."""

import os
from contextlib import suppress
from pathlib import Path

from fleetlqr.errors import RunError


def write_atomically(path: Path, data: bytes, mode: int = 0o666, *, exactly: bool = False) -> None:
    """The umask applies to the `mode`, unless that is to be taken `exactly`."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if exactly:
            with suppress(OSError):  # a memory card's file system has no modes
                draft.chmod(mode)
        draft.replace(path)
        sync_folder(path.parent)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if draft.exists():
            draft.unlink()


def make_folder(path: Path) -> None:
    """With its parents, so that it outlasts a power cut."""
    new = [folder for folder in (path, *path.parents) if not folder.exists()]
    path.mkdir(parents=True, exist_ok=True)
    for folder in new:
        sync_folder(folder.parent)


def sync_folder(path: Path) -> None:
    """A new name is on the disk only once its folder is. Not every system can sync a folder."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
