"""A client does not take the server's messages on trust."""

from collections.abc import Collection
from itertools import pairwise

from fleetlqr.errors import PeerError
from fleetlqr.maths.arrays import TINY, Array
from fleetlqr.protocol import limits
from fleetlqr.protocol.messages import Finish, Plan, Welcome, in_range

# What a plant goes by until a standing server has welcomed it, or where there is none.
STANDING = Welcome("", "rcsi-plus", (), 1.0, 1.0, standing=True)


def check_welcome(welcome: Welcome, policies: Collection[str]) -> None:
    if welcome.policy not in policies:
        raise PeerError("version", f"this client does not know the policy {welcome.policy!r:.40}")
    ends = welcome.stage_ends
    increasing = all(start < end for start, end in pairwise((0, *ends)))
    if welcome.standing:
        if ends or welcome.policy != STANDING.policy:
            raise PeerError("value", f"a standing fleet has no stages, and runs {STANDING.policy}")
    elif not (0 < len(ends) <= limits.STAGES and increasing and ends[-1] <= limits.HORIZON):
        raise PeerError("value", "the schedule is empty, out of order or past the limits")
    if not all(
        TINY < bound < limits.MAGNITUDE for bound in (welcome.state_bound, welcome.gain_bound)
    ):
        raise PeerError("value", "the fallback bounds must be positive and finite")


def check_models(models: Array) -> None:
    if not in_range(models):
        raise PeerError("non-finite", "a cluster model is not finite")


def check_instruction(message: Plan | Finish, welcome: Welcome) -> None:
    if welcome.standing and isinstance(message, Finish):
        raise PeerError("malformed", "a standing fleet does not finish")
    clusters = message.clusters
    if not clusters.in_range:
        raise PeerError("non-finite", "a cluster model or its prior is not finite")
    if message.cluster is not None and message.cluster >= len(clusters.models):
        raise PeerError("value", f"there is no cluster {message.cluster}")
    prior = clusters.prior
    if prior is not None and (prior.spread.min() < 0 or prior.noise.min() <= 0):
        raise PeerError("value", "the clusters' prior has a negative variance")
    if isinstance(message, Plan):
        if message.stage >= len(welcome.stage_ends) and not welcome.standing:
            raise PeerError("value", f"there is no stage {message.stage}")
        if message.exploration is not None and not 0 <= message.exploration < limits.MAGNITUDE:
            raise PeerError("value", f"{message.exploration} is no level of exploration")
