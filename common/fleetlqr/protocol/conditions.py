"""What a real plant says of itself, to its owner and to the server. See docs/hardware.md."""

from dataclasses import dataclass
from enum import StrEnum


class Activity(StrEnum):
    WAITING = "waiting"  # under K0, with no plan from a server yet
    MEASURING = "measuring"  # under K0 and not exploring, to measure its cost
    EXPLORING = "exploring"  # under K0, with a test signal
    TRIAL = "trial"  # under a learnt gain that has not yet measured better than K0
    IMPROVED = "improved"  # under a learnt gain that has
    FALLBACK = "fallback"  # under K0, because the guard has tripped
    HOLDING = "holding"  # under K0, for want of a gain that is safe


class Trouble(StrEnum):
    GUARD = "guard"
    FAILED = "failed"
    CHANGED = "changed"
    SATURATED = "saturated"
    LAGS = "lags"
    STALLED = "stalled"


WARNINGS = {
    Trouble.GUARD: "the state grew far beyond its usual level, so K0 took over",
    Trouble.FAILED: "a learnt gain measured no better than K0, so it was moved back towards K0",
    Trouble.CHANGED: "the plant has changed and no longer fits its model, so it is learnt anew",
    Trouble.SATURATED: "the inputs are often saturated; raise R, or widen input_limits",
    Trouble.LAGS: (
        "the residuals depend on the past, as with delay, noisy sensors or hidden states; "
        "raise lags, here and on the server"
    ),
    Trouble.STALLED: (
        "nothing is being learnt: no gain is safe yet, so the plant stays on K0; check that the "
        "inputs reach the plant, that the state moves, and that max_dither leaves room"
    ),
}


@dataclass(frozen=True, slots=True)
class Condition:
    """Costs are measured means per step, and None until there are any."""

    activity: Activity
    troubles: tuple[Trouble, ...] = ()
    cost: float | None = None
    k0_cost: float | None = None
    lags: int = 0  # how many the gain in force uses
    changes: int = 0  # of the plant, since the controller was made
