"""Why a plant needs attention."""

from fleetlqr.protocol.conditions import WARNINGS, Activity
from fleetlqr.protocol.methods import METHODS
from fleetlqr.scenario.server_view import Setup
from fleetlqr_lab.report import roster
from fleetlqr_lab.report.schema import Client
from fleetlqr_lab.web.model_map import SHORE, Spot
from fleetlqr_server.rounds.coordinator import Phase
from fleetlqr_server.snapshot import Snapshot

SUSPECTED, SET_ASIDE, _ON_K0, _QUIET = "suspected", "set aside", "on K0", "gone quiet"
_DISOBEYS = "not obeying"

# The most urgent first.
MEANINGS = {
    _DISOBEYS: "it has not confirmed the mode that was set for it; it may be too old to",
    SUSPECTED: "its last update was rejected or cannot be true; under rcsi, far from its cluster's",
    SET_ASIDE: "its model fits no cluster, so it hardly counts; that alone is no sign of lying",
    **{trouble.value: text for trouble, text in WARNINGS.items()},
    _ON_K0: "it plays the gain that it came with, as every plant does at first",
    _QUIET: "it is not connected, or its next message is overdue",
}


def possible_concerns(setup: Setup) -> dict[str, str]:
    """The mean sets nobody aside, and a named rule that expects no liars is not taken to."""
    resists = setup.rule is None or (setup.rule != "mean" and setup.max_adversaries > 0)
    return {concern: text for concern, text in MEANINGS.items() if resists or concern != SET_ASIDE}


def concerns_of(client: Client, spot: Spot | None, snapshot: Snapshot) -> list[str]:
    setup, name = snapshot.setup, client.name
    away = name not in snapshot.connected or name in snapshot.silent
    found = dict.fromkeys(client.troubles or (), True) | {
        _DISOBEYS: snapshot.disobeys(name),
        SUSPECTED: roster.suspected(client),
        # In a large cluster the collusion filter turns down one honest member in ten.
        SET_ASIDE: roster.is_unlike(client) and (spot is None or spot.distance > SHORE),
        _ON_K0: _on_k0(client, setup),
        _QUIET: away and snapshot.phase != Phase.DONE,
    }
    return [concern for concern in possible_concerns(setup) if found.get(concern)]


def _on_k0(client: Client, setup: Setup) -> bool:
    if client.activity is not None:
        return client.activity not in (Activity.TRIAL, Activity.IMPROVED)
    # A simulated plant does not say. Under the paper's policy, a fallback is for good.
    return bool(client.fallbacks) and METHODS[setup.learning.method].policy == "rcsi"
