"""How a state machine hands out work that takes long, without knowing of threads."""

from collections.abc import Callable
from typing import Any, TypeAlias

# Runs a job, now or later, and passes on its result.
Runner: TypeAlias = Callable[[Callable[[], Any], Callable[[Any], None]], None]


def at_once(job: Callable[[], Any], then: Callable[[Any], None]) -> None:
    then(job())
