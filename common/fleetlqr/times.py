"""Moments and spans of time, as people read them."""

from datetime import UTC, datetime

_UNITS = ((86_400, "days"), (3600, "h"), (60, "min"), (1, "s"))


def utc_date(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")


def unit_of(seconds: float) -> tuple[int, str]:
    """The length and name of the largest unit of which the span has two."""
    return next((unit for unit in _UNITS if seconds >= 2 * unit[0]), _UNITS[-1])


def ago(seconds: float) -> str:
    size, unit = unit_of(seconds)
    return f"{max(seconds, 0) // size:.0f} {unit} ago"
