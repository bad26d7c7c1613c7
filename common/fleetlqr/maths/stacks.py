"""Taking some plants out of a stack."""

from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

_Stack = TypeVar("_Stack")


def picked(stack: _Stack, plants: list[int]) -> _Stack:
    """A copy for these plants, of a dataclass or named tuple in which axis 0 of every array counts
    plants, however deep."""
    whole: Any = stack
    if isinstance(whole, np.ndarray):
        whole = whole[plants]
    elif isinstance(whole, tuple):
        whole = whole._make(picked(part, plants) for part in whole)  # type: ignore[attr-defined]
    elif is_dataclass(whole) and not isinstance(whole, type):
        parts = {field.name: picked(getattr(whole, field.name), plants) for field in fields(whole)}
        whole = replace(whole, **parts)
    result: _Stack = whole
    return result
