"""What the server and the client of fleetlqr share. api.md describes the public names."""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from fleetlqr.errors import InputError, RunError

if TYPE_CHECKING:
    from fleetlqr.maths.model import Model
    from fleetlqr.scenario.keys import Scenario
    from fleetlqr.scenario.loading import load_scenario

__all__ = ["InputError", "Model", "RunError", "Scenario", "load_scenario"]

# gRPC takes these only from the environment, when it starts. Its fork handlers abort the user's own
# forked children, and its own resolver misses names that the system knows, such as hub.local.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
os.environ.setdefault("GRPC_DNS_RESOLVER", "native")

# Loaded on first use, so that `fleetlqr --help` does without NumPy.
_HOMES = {"Model": "maths.model", "Scenario": "scenario.keys", "load_scenario": "scenario.loading"}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
