"""Scales from data to a chart's coordinates, with round ticks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

# Values beyond these are drawn at the edge, so that no span overflows or vanishes.
_LARGEST, _SMALLEST = 1e300, 1e-300
_INTERVALS = 5


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    logarithmic: bool
    ticks: Sequence[float]

    def share(self, value: float) -> float:
        """How far along the axis a value lies, from 0 to 1."""
        warp: Callable[[float], float] = math.log10 if self.logarithmic else float
        value = min(max(value, self.low), self.high)
        return (warp(value) - warp(self.low)) / (warp(self.high) - warp(self.low))


def linear(values: Sequence[float], smallest_step: float = _SMALLEST, *, zero: bool = True) -> Axis:
    """An axis that includes zero, unless told otherwise."""
    if zero or not max(values) - min(values) > 1e-9 * abs(max(values)):
        values = [0, *values]
    low, high = (min(max(end, -_LARGEST), _LARGEST) for end in (min(values), max(values)))
    rough = max((high - low or 1) / _INTERVALS, smallest_step)
    unit = 10.0 ** math.floor(math.log10(rough))
    step = next(unit * factor for factor in (1, 2, 5, 10, 20) if unit * factor >= rough)
    first = math.floor(low / step)
    last = max(math.ceil(high / step), first + 1) if high > low else math.ceil(1 / step)
    return Axis(first * step, last * step, False, [n * step for n in range(first, last + 1)])


def logarithmic(values: Sequence[float]) -> Axis:
    """The values must be positive. The axis spans at least a factor of ten, so it has a tick."""
    low, high = (min(max(end, _SMALLEST), _LARGEST) for end in (min(values), max(values)))
    margin = max(1.1, math.sqrt(10 * low / high))
    low, high = low / margin, high * margin
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    factors = (1, 3) if high < 300 * low else (1,)
    ticks = [tick for p in powers for f in factors if low <= (tick := f * 10.0**p) <= high]
    return Axis(low, high, True, ticks[:: 1 + len(ticks) // (_INTERVALS + 2)])
