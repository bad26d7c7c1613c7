"""Looking up a name that the user typed."""

import difflib
from collections.abc import Collection

_LISTED = 50


def unknown(kind: str, name: str, known: Collection[str]) -> str:
    """An error message that suggests the nearest known name."""
    nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    listed = ", ".join(list(known)[:_LISTED]) + ", ..." * (len(known) > _LISTED)
    return f"unknown {kind} {name!r}; {hint}Known: {listed or 'none'}"
