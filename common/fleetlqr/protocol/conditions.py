"""What a real plant says of itself, to its owner and to the server. See docs/guides/hardware.md."""

from dataclasses import dataclass
from enum import StrEnum

from fleetlqr.errors import InputError


class Activity(StrEnum):
    WAITING = "waiting"  # on the baseline, with no plan from a server yet
    MEASURING = "measuring"  # on the baseline, to measure its cost
    EXPLORING = "exploring"  # on the baseline, with a test signal
    TRIAL = "trial"  # with a correction that has not yet measured better than the baseline
    IMPROVED = "improved"  # with a correction that has
    FALLBACK = "fallback"  # on the baseline, after harm
    HOLDING = "holding"  # on the baseline, for want of a correction


class Mode(StrEnum):
    """From the boldest to the most cautious."""

    LEARN = "learn"
    FREEZE = "freeze"  # the present correction, with no test signal and no new gain
    BASELINE = "baseline"  # no correction

    def within(self, other: "Mode") -> "Mode":
        """The more cautious of the two."""
        return self if other is Mode.LEARN or self is Mode.BASELINE else other

    @staticmethod
    def checked(word: object) -> "Mode":
        if word not in list(Mode):
            raise InputError(f"mode must be one of {', '.join(Mode)}, found {word!r:.40}")
        return Mode(str(word))


class Trouble(StrEnum):
    GUARD = "guard"
    FAILED = "failed"
    CHANGED = "changed"
    SATURATED = "saturated"
    STUCK = "stuck"
    LAGS = "lags"
    STALLED = "stalled"
    UNSAVED = "unsaved"
    STOPPED = "stopped"
    EXPIRING = "expiring"


WARNINGS = {
    Trouble.GUARD: "the cost rose far beyond its usual level, so the baseline took over",
    Trouble.FAILED: "a correction measured no better than the baseline, so only part of it plays",
    Trouble.CHANGED: "the plant has changed and no longer fits its model, so it is learnt anew",
    Trouble.SATURATED: "the inputs are often saturated; raise R, or widen input_limits",
    Trouble.STUCK: "a reading stood still for longer than usual; check the sensor",
    Trouble.LAGS: (
        "the residuals depend on the past, as with delay, noisy sensors or hidden states; "
        "raise lags, here and on the server"
    ),
    Trouble.STALLED: (
        "nothing is being learnt: no gain is safe yet, so the plant stays on its baseline; "
        "check that the inputs reach the plant, that the state moves, and that max_dither "
        "and max_correction leave room"
    ),
    Trouble.UNSAVED: "what is learnt cannot be saved, though control goes on; check the disk",
    Trouble.STOPPED: "learning has stopped on an error; the last correction stays, supervised",
    Trouble.EXPIRING: "its certificate expires soon; renew it with `fleetlqr certs --renew`",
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
