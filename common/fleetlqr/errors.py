"""The three kinds of failure: the user's input, a peer's message, and the run itself."""

import difflib
from collections.abc import Collection


class InputError(ValueError):
    """A file, flag or argument is wrong. The command line exits with status 2."""


class RunError(RuntimeError):
    """Good input, but the job could not be done. The command line exits with status 1."""


class PeerError(Exception):
    """A peer broke the protocol. `kind` is a short fixed label under which it is counted."""

    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(detail)
        self.kind = kind


def worth_logging(count: int) -> bool:
    """True for the 1st, 2nd, 4th... time that a fault occurs, so that it cannot fill the disk."""
    return count.bit_count() == 1


_LISTED = 50


def unknown(kind: str, name: str, known: Collection[str]) -> str:
    """An error message that suggests the nearest known name."""
    nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    listed = ", ".join(list(known)[:_LISTED]) + ", ..." * (len(known) > _LISTED)
    return f"unknown {kind} {name!r}; {hint}Known: {listed or 'none'}"
