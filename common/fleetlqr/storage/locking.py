"""Keeping other fleetlqr processes out of a folder. A lock ends with its process."""

import errno
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fleetlqr.errors import InputError
from fleetlqr.storage.atomic import make_folder

log = logging.getLogger("fleetlqr")

# NFS gives EBADF, since it locks only what is open for writing, and a folder cannot be.
_NO_LOCKS = errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EBADF


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The folder is created if need be."""
    with ExitStack() as held:
        try:
            make_folder(path)
            if not os.access(path, os.W_OK):
                raise InputError(f"cannot write to {path}: permission denied")
            _lock(path, held)
        except (BlockingIOError, TimeoutError):
            raise InputError(f"{path} is in use by another fleetlqr process") from None
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot use {path} as a folder: {cause}") from None
        yield


def _lock(path: Path, held: ExitStack) -> None:
    """On the folder itself if possible: every release looks there, and it adds no file."""
    try:
        import fcntl
    except ImportError:
        with warnings.catch_warnings(action="ignore"):
            from filelock import FileLock
        held.enter_context(FileLock(path / ".fleetlqr.lock", timeout=0.2))
    else:
        descriptor = os.open(path, os.O_RDONLY)
        held.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            log.warning("the file system cannot lock %s, so keep other commands out of it", path)
