"""Whether rows come at a steady period, and where they break."""

from typing import NamedTuple

import numpy as np

from fleetlqr.errors import InputError
from fleetlqr.maths.arrays import TINY, Array
from fleetlqr_client.logs.places import Place, at_lines, fault
from fleetlqr_client.logs.timing.gaps import find_gaps, is_coarse, period_range

# In an uneven log the period is this quantile of the steps, so that few rows are made up.
_LONG_STEPS = 0.9
# Periods: no value is interpolated or held across a longer silence.
SILENCE = 2.5
_FIX = "choose another column with --time, or use the order of rows with --time none"


class Pace(NamedTuple):
    period: float
    gaps: Array | None  # whether one follows each row but the last; None if the steps are uneven


def find_pace(
    path: Place, seconds: Array, lines: Array, states: Array, skips: Array, warnings: list[str]
) -> Pace:
    """`skips` marks steps that are breaks already, as is one over a row without a time."""
    steps = np.diff(seconds)
    known = np.flatnonzero(np.isfinite(steps) & ~skips)
    steps, ends = steps[known], lines[known + 1]
    if np.sum(steps < 0) > np.sum(steps > 0):
        message = f"time runs backwards; sort the rows oldest first, or {_FIX}"
        raise fault(path, ends[steps < 0][0], message)
    if not np.any(steps > 0):
        raise fault(path, lines[0], f"time never advances from one row to the next; {_FIX}")
    found = find_gaps(steps)
    broken = found.sum() > max(2, len(steps) / 3) or not steps[~found].any()
    if broken or _moves_unevenly(steps, states, known):
        usual, long = np.quantile(steps[steps > 0], [0.5, _LONG_STEPS])
        if long < 2 * SILENCE * usual and np.mean(steps < 0) < 1 - _LONG_STEPS:
            return Pace(float(long), None)
    if broken:
        raise InputError(
            f"{at_lines(path, ends[found].tolist())}: no steady sample period, with steps from "
            f"{steps.min():.4g} to {steps.max():.4g} s; {_FIX}"
        )
    period = float(steps[~found].mean())
    warnings += _remarks(path, steps, ends, found, period)
    gaps = np.zeros(len(seconds) - 1, dtype=bool)
    gaps[known] = found
    return Pace(period, gaps)


def _moves_unevenly(steps: Array, states: Array, known: Array) -> bool:
    """Whether the steps really differ, where jitter in the stamps would look the same.

    If they do, the states move further in a long step, and their rates are smoother than their
    moves.
    """
    usual = np.median(steps[:: 1 + len(steps) // 10_000])
    if is_coarse(steps) or np.mean(np.abs(steps - usual) > 0.1 * usual) < 0.25:
        return False
    fair = (steps > 0) & (steps < 2 * SILENCE * usual)
    moves, steps = np.diff(states, axis=0)[known[fair]], steps[fair]
    whole = np.isfinite(moves).all(axis=1)
    if whole.sum() < 10:
        return False
    moves, steps = moves[whole], steps[whole]
    rates = moves * (steps.mean() / steps)[:, None]
    by_row, by_time = (np.abs(np.diff(part, axis=0)).mean(axis=0) + TINY for part in (moves, rates))
    return bool((by_time < 0.9 * by_row).any())


def _remarks(path: Place, steps: Array, ends: Array, gaps: Array, period: float) -> list[str]:
    remarks = []
    if gaps.any():
        worst = steps[gaps][np.argmax(np.abs(steps[gaps] - period))]
        cause = "time runs backwards" if worst < 0 else "gap in time" if worst else "time repeats"
        remarks.append(
            f"{at_lines(path, ends[gaps].tolist())}: {cause} (a step of {worst:.4g} s where "
            f"the period is {period:.4g} s); the log is split there"
            + ". If it holds several plants, give `identify` --plant-column"
            * bool(worst < 0)
        )
    if is_coarse(steps):
        remarks.append(
            f"{path}: many rows share a time; they are taken as evenly spaced, {period:.4g} s "
            "apart, and a short gap would go unseen"
        )
    shortest, longest = period_range(steps[~gaps])
    if longest > 1.2 * shortest:
        remarks.append(
            f"{path}: the sample period varies from {shortest:.4g} to {longest:.4g} s, and a model "
            "holds for one period only; resample the log, or keep one part"
        )
    return remarks
