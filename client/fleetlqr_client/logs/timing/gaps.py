"""Finding the sample period, and telling gaps from jitter.

A late or rounded stamp is made up for by the next ones. A lost or doubled sample shifts every
later stamp. So an odd step is a gap only if the stamps after it stay shifted.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fleetlqr.maths.arrays import Array

_WINDOW = 8  # stamps compared on each side of an odd step
_CERTAIN = 3.0  # periods: no jitter explains a longer step


def find_gaps(steps: Array) -> NDArray[np.bool_]:
    """Which steps between consecutive stamps break the log. At least one must be positive."""
    rising = steps[steps > 0]
    tick = float(np.median(rising[:: 1 + len(rising) // 10_000]))
    if is_coarse(steps):
        return (steps < 0) | (steps > 1.5 * tick)
    period = _rough_period(steps, tick)
    gaps = (steps < 0) | (steps > _CERTAIN * period)
    excess = np.where(gaps, 0.0, steps / period - 1)
    odd = np.flatnonzero(np.abs(excess) > 0.5)
    gaps[odd] = _stays_shifted(excess, odd)
    return gaps


def is_coarse(steps: Array) -> bool:
    """Whether the clock ticks more slowly than the samples come, as whole seconds do at 10 Hz."""
    return bool(np.mean(steps == 0) > 0.25)


def period_range(steps: Array) -> tuple[float, float]:
    """The shortest and longest mean step among up to eight parts of a log, given without gaps."""
    parts = np.array_split(steps, np.clip(np.count_nonzero(steps) // 20, 1, 8))
    means = [float(part.mean()) for part in parts]
    return min(means), max(means)


def _rough_period(steps: Array, median: float) -> float:
    short = steps[(steps >= 0) & (steps < 1.5 * median)]
    if np.mean(np.abs(short - median) > 0.1 * median) < 0.1:
        return float(short[short > 0.5 * median].mean())
    # With uneven stamps, long steps make up for short ones and belong in the mean.
    return float(steps[(steps >= 0) & (steps < 2.5 * median)].mean())


def _stays_shifted(excess: Array, odd: NDArray[np.intp]) -> NDArray[np.bool_]:
    """`excess` is by how many periods each step is too long; `odd` indexes those to judge."""
    if not odd.size:
        return np.zeros(0, dtype=bool)
    offsets = np.pad(np.cumsum(np.r_[0.0, excess]), _WINDOW - 1, constant_values=np.nan)
    around = sliding_window_view(offsets, 2 * _WINDOW)[odd]
    before, after = around[:, :_WINDOW], around[:, _WINDOW:]
    shift = np.nanmean(after, axis=1) - np.nanmean(before, axis=1)
    # Near either end of the log few stamps are averaged, so the shift is less sure.
    jitter = np.nanmedian(np.abs(np.diff(around)), axis=1)
    doubt = jitter * sum(1 / np.isfinite(side).sum(axis=1) for side in (before, after))
    # Where the neighbours are regular, a step that the next or last does not undo is a gap.
    pair = np.pad(excess, 1)
    alone = (jitter < 0.05) & (np.abs(pair[odd]) < 0.1) & (np.abs(pair[odd + 2]) < 0.1)
    return np.asarray(alone | (shift * np.sign(excess[odd]) > 0.5 + 2 * doubt))
