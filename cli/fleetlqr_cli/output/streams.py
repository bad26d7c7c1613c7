"""Standard output and error, such that a job outlives whoever was reading them."""

import errno
import io
import os
import sys
from typing import Any, TextIO

# A closed pipe, which Windows calls an invalid argument; and a terminal that has gone.
_READER_GONE = (errno.EPIPE, errno.EINVAL, errno.EIO, errno.EBADF, errno.ECONNRESET)


class _Forgiving:
    def __init__(self, stream: TextIO, *, log: bool) -> None:
        """A `log` may also be lost to a full disk. Results may not."""
        self._stream, self._log = stream, log

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            return self._stream.write(text)
        except OSError as error:
            self._forgive(error)
            return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            self._forgive(error)

    def _forgive(self, error: OSError) -> None:
        if error.errno in _READER_GONE:
            _discard(self._stream.fileno())
        elif not self._log:
            raise error


def outlive_readers() -> None:
    for name, descriptor in (("stdout", 1), ("stderr", 2)):
        if (stream := getattr(sys, name)) is None:
            # Else the next file or socket would get its number, and be written to.
            _discard(descriptor)
            stream = os.fdopen(descriptor, "w", closefd=False)
        # A peer's name may hold characters that this terminal's encoding lacks.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
        setattr(sys, name, _Forgiving(stream, log=name == "stderr"))


def _discard(descriptor: int) -> None:
    if (nowhere := os.open(os.devnull, os.O_WRONLY)) != descriptor:
        os.dup2(nowhere, descriptor)
        os.close(nowhere)
