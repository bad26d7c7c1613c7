"""The text form of a grid: KEY=V1,V2,... for each axis."""

import re
from collections.abc import Iterable
from typing import Any

from fleetlqr.errors import InputError
from fleetlqr.scenario.loading import parse_value

# A quoted string, or a character that opens, closes or separates.
_TOKEN = re.compile(r""" "(?:\\.|[^"\\])*" | '[^']*' | [\[\]{},] """, re.VERBOSE)


def parse_axes(assignments: Iterable[str]) -> dict[str, list[Any]]:
    """A value is TOML, or else a bare string. Commas in brackets or quotes separate nothing."""
    axes = {}
    for assignment in assignments:
        key, _, values = (part.strip() for part in assignment.partition("="))
        pieces = _split(values)
        if not key or not all(pieces):
            raise InputError(f"expected KEY=V1,V2,... with no empty value, found {assignment!r}")
        if key in axes:
            raise InputError(f"{key} is varied twice; give all its values in one --vary")
        axes[key] = [parse_value(piece) for piece in pieces]
    return axes


def _split(values: str) -> list[str]:
    pieces, start, depth = [], 0, 0
    for token in _TOKEN.finditer(values):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if token[0] == "," and depth == 0:
            pieces.append(values[start : token.start()].strip())
            start = token.end()
    if depth:
        raise InputError(f"the brackets in {values!r} do not match")
    return [*pieces, values[start:].strip()]
