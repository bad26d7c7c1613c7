"""One plant's experiments, at one period.

Tables with the same columns stay apart. Signals with times of their own are joined and resampled.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from fleetlqr.errors import InputError
from fleetlqr.maths.arrays import Array
from fleetlqr.protocol.messages import same_period
from fleetlqr_client.logs.arranging.cleaning import cleaned
from fleetlqr_client.logs.arranging.plants import Readings
from fleetlqr_client.logs.table import Place, at_lines, listed
from fleetlqr_client.logs.timing.clock import unnamed_clock
from fleetlqr_client.logs.timing.pace import SILENCE, Pace, find_pace, is_coarse, usual_step

# A signal that is no quicker than the rows, and stamped within this share of a period of one, is
# of that row: a loop reads its sensor and then sets its input.
_SAME_ROW = 0.25
# With fewer whole rows than this share, empty cells are a way of logging and not a fault.
_DENSE = 2 / 3


class Signal(NamedTuple):
    """Its times never fall."""

    name: str
    path: Place
    seconds: Array
    values: Array
    lines: Array

    @property
    def step(self) -> float:
        steps = np.diff(self.seconds)
        return float(steps.mean()) if steps.any() and is_coarse(steps) else usual_step(steps)

    def only(self, kept: Array) -> "Signal":
        return Signal(self.name, self.path, self.seconds[kept], self.values[kept], self.lines[kept])

    def followed_by(self, other: "Signal") -> "Signal":
        seconds, values = np.r_[self.seconds, other.seconds], np.r_[self.values, other.values]
        return Signal(self.name, self.path, seconds, values, np.r_[self.lines, other.lines])


class Rows(NamedTuple):
    values: Array  # states, then inputs; NaN where one is unknown
    breaks: Array  # whether a gap follows each row but the last
    period: float | None


_Signals = dict[int, Signal]  # by the index of the state or input
# Gives its rows, at its own period or at one that it is given, and adds to a list of warnings.
_Experiment = Callable[[float | None, list[str]], list[Rows]]


def _is_on_change(seconds: Array, values: Array) -> bool:
    """Whether a state is logged only when it changes, to judge by its first rows.

    Then it often moves by just one count of its sensor, even after a long wait, yet it hardly ever
    repeats, as a sampled state that moves so little would.
    """
    steps, moves = np.diff(seconds[:10_000]), np.diff(values[:10_000])
    if len(moves) < 20 or not ((moves > 0).any() and (moves < 0).any()) or is_coarse(steps):
        return False
    counts = np.rint(np.abs(moves) / np.nanmin(np.abs(moves[moves != 0])))
    waited = steps > 1.5 * np.quantile(steps, 0.25)
    single = waited.mean() > 0.1 and np.mean(counts[waited] == 1) > 0.25
    return bool(single and np.sum(counts == 0) < 0.2 * np.sum(counts == 1))


def _resampled(
    by_index: _Signals, states: int, timed: bool, period: float | None, warnings: list[str]
) -> list[Rows]:
    """Onto `period`, or else the rows of the slowest state. Nothing if a state has but one time."""
    origin = by_index[0].seconds[0]
    if any(np.ptp(by_index[index].seconds) == 0 for index in range(states)):
        return []
    signals = [_with_own_times(s._replace(seconds=s.seconds - origin)) for s in by_index.values()]
    held = [i for i in range(states) if _is_on_change(signals[i].seconds, signals[i].values)]
    sampled = [signals[i] for i in range(states) if i not in held]
    lead = max(sampled or signals[:states], key=lambda signal: signal.step)
    if not sampled:
        # Its silences are no gaps. Quick changes between long rests must not make endless rows.
        step = period or max(lead.step, float(np.diff(lead.seconds).mean()) / 100)
        lead = lead._replace(seconds=np.arange(lead.seconds[0], lead.seconds[-1], step))
        pace = Pace(step, np.zeros(len(lead.seconds) - 1, dtype=bool))
    elif period is None:
        moving = lead.values[:, None]
        pace = find_pace(lead.path, lead.seconds, lead.lines, moving, np.False_, warnings)
    else:
        pace = Pace(period, None)
    aligned = all(np.isin(signal.seconds, lead.seconds).all() for signal in signals)
    if pace.gaps is None:
        times, breaks = _even_times(lead.seconds, pace.period)
    else:
        times, breaks = lead.seconds, pace.gaps
        signals = [_snapped(signal, times, pace.period) for signal in signals]
    ends = np.where(np.r_[breaks, True], times + pace.period, np.r_[times[1:], 0])
    columns = [_state_at(signals[i], times, pace.period, i in held) for i in range(states)]
    columns += [_held(s, times, ends, pace.period, not sampled) for s in signals[states:]]
    places = listed(signal.path for signal in signals)
    if names := [repr(signals[i].name) for i in held]:
        warnings.append(
            f"{places}: {listed(names)} seems to be logged only when it changes, and is held "
            f"between its rows, at a period of {pace.period:.4g} s; a gap would go unseen"
        )
    elif pace.gaps is None or not aligned:
        cause = "the signals have different times"
        if pace.gaps is None and period is None:
            low, high = np.quantile(np.diff(lead.seconds), [0.05, 0.95])
            cause = f"uneven steps, mostly from {low:.3g} to {high:.3g} s"
        warnings.append(
            f"{places}: {cause}; resampled onto a period of {pace.period:.4g} s, with states "
            "interpolated and inputs held"
        )
    elif any(len(signal.seconds) < len(times) for signal in signals[states:]):
        warnings.append(f"{places}: an input is not in every row; its last value is held")
    unknown = np.isnan(columns)
    # Signals rarely start and end in the very same row.
    if lost := int(unknown[:, 1:-1].any(axis=0).sum()):
        name = signals[int(unknown.sum(axis=1).argmax())].name
        warnings.append(f"{places}: {lost} rows are left out, where {name!r} is not known")
    return [Rows(np.column_stack(columns), breaks, pace.period if timed else None)]


def _with_own_times(signal: Signal) -> Signal:
    """Samples are spread between the ticks of a slow clock. Else the last at each time counts."""
    seconds, steps = signal.seconds, np.diff(signal.seconds)
    if is_coarse(steps) and steps.any():
        ticks, firsts, counts = np.unique(seconds, return_index=True, return_counts=True)
        spans = np.minimum(np.diff(ticks, append=np.inf), 1.5 * np.median(np.diff(ticks)))
        within = np.arange(len(seconds)) - firsts.repeat(counts)
        return signal._replace(seconds=seconds + within * (spans / counts).repeat(counts))
    return signal.only(np.r_[steps > 0, True])


def _even_times(seconds: Array, period: float) -> tuple[Array, Array]:
    parts = np.split(seconds, np.flatnonzero(np.diff(seconds) > SILENCE * period) + 1)
    grids = [
        np.minimum(part[0] + period * np.arange((part[-1] - part[0]) / period + 1e-6), part[-1])
        for part in parts
    ]
    lasts = np.concatenate([np.arange(len(grid)) == len(grid) - 1 for grid in grids])
    return np.concatenate(grids), lasts[:-1]


def _snapped(signal: Signal, times: Array, period: float) -> Signal:
    if 0 < signal.step < (1 - _SAME_ROW) * period:
        return signal
    nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, signal.seconds)]
    close = np.abs(nearest - signal.seconds) <= _SAME_ROW * period
    moved = signal._replace(seconds=np.where(close, nearest, signal.seconds))
    return moved.only(np.r_[np.diff(moved.seconds) > 0, True])


def _state_at(signal: Signal, times: Array, period: float, held: bool) -> Array:
    around = np.r_[-np.inf, signal.seconds, np.inf]
    latest = np.searchsorted(around, times, "right") - 1
    if held:
        return np.asarray(np.r_[np.nan, signal.values][latest])
    known = around[np.searchsorted(around, times)] - around[latest] <= SILENCE * period
    return np.where(known, np.interp(times, signal.seconds, signal.values), np.nan)


def _held(signal: Signal, times: Array, ends: Array, period: float, on_change: bool) -> Array:
    """The mean over each step. An input that is logged only as it changes holds for ever."""
    seconds, values = signal.seconds, signal.values
    changes = np.r_[0, np.cumsum(np.diff(values) != 0)]
    areas = np.r_[0, np.cumsum(values[:-1] * np.diff(seconds))]
    # Round-off must not move an input that is stamped at a row into the step before or after.
    first = np.searchsorted(seconds, times + 1e-4 * period) - 1
    last = np.searchsorted(seconds, ends - 1e-4 * period) - 1
    area = areas[last] + values[last] * (ends - seconds[last])
    area -= areas[first] + values[first] * (times - seconds[first])
    means = np.where(changes[first] == changes[last], values[first], area / (ends - times))
    sampled = changes[-1] < len(values) / 2 or 0 < signal.step < 1.5 * period
    for_ever = on_change or not sampled or len(values) <= 2
    longest = np.inf if for_ever else SILENCE * max(signal.step, period)
    return np.where((first >= 0) & (times - seconds[first] <= longest), means, np.nan)


def experiments(parts: Sequence[Readings], states: int, warnings: list[str]) -> list[Rows]:
    """All at one period."""
    found: list[_Experiment] = []
    loose: list[_Signals] = []
    width = parts[0].values.shape[1]
    for part in parts:
        warnings += part.warnings
        clean, present = cleaned(part, states, warnings), np.isfinite(part.values)
        whole = np.asarray(present.all(axis=1))
        if len(parts) > 1 and whole.tolist() == [True]:
            continue  # A lone row, such as the last file of a split bag may hold, is no experiment.
        times, blank = part.seconds, len(parts) == 1 and not present.any(axis=0).all()
        held = times is not None and any(_is_on_change(times, x) for x in part.values.T[:states])
        if (whole.mean() >= _DENSE and not held) or blank:
            found.append(partial(_as_logged, clean, whole, states))
            continue
        if len(passes := list(_passes(clean))) > 1:
            warnings.append(
                f"{part.table.path}: time starts again, and the parts are taken as separate "
                "experiments. If it holds several plants, give `identify` --plant-column"
            )
        for signals in passes:
            if len(signals) == width:
                found.append(partial(_resampled, signals, states, times is not None))
            elif times is not None or any(None not in other.columns for other in parts):
                loose.append(signals)
            else:
                raise InputError(
                    f"{part.table.path} has only some of the states and inputs, and no time column "
                    "on which to join it to the rest; name one with --time"
                )
    joined = _joined(loose, width)
    found += [partial(_resampled, signals, states, True) for signals in joined]
    if len(joined) > 1:
        firsts = listed([signals[0].path for signals in joined])
        warnings.append(f"{firsts}: taken as separate experiments on one plant")
    if loose and not joined:
        places = listed(s.path for signals in loose for s in signals.values())
        warnings.append(f"{places}: rows that have only some of the states and inputs are left out")
    return _at_one_period(found, parts, warnings)


def _at_one_period(
    found: list[_Experiment], parts: Sequence[Readings], warnings: list[str]
) -> list[Rows]:
    tries = [(experiment, experiment(None, notes := list[str]()), notes) for experiment in found]
    periods = [rows.period for _, own, _ in tries for rows in own]
    if None in periods and any(periods):
        untimed = listed(part.table.path for part in parts if part.seconds is None)
        raise InputError(f"{untimed}: no time column, where the plant's other files have one")
    longest, result = max(filter(None, periods), default=None), []
    for experiment, own, notes in tries:
        if longest and not all(same_period(rows.period or longest, longest) for rows in own):
            own = experiment(longest, notes := [])
        result += own
        warnings += notes
    return result


def _as_logged(
    part: Readings, whole: Array, states: int, period: float | None, notes: list[str]
) -> list[Rows]:
    """Row by row, if its steps are steady. `whole` is from before outliers were left out."""
    table, seconds = part.table, part.seconds
    # An empty row may stand for a lost sample, unless time shows that none was lost.
    dropped = sorted([*table.damaged, *(table.empty if seconds is None else ())])
    breaks = np.diff(np.searchsorted(dropped, part.lines)) > 0
    rows = Rows(part.values, breaks, None)
    if seconds is not None:
        try:
            moving = part.values[:, :states]
            pace = find_pace(table.path, seconds, part.lines, moving, breaks, notes)
        except InputError as error:
            if (rising := unnamed_clock(table, ())) is None or rising not in part.columns:
                raise
            hint = f"column {rising + 1} rises as time would: are the cells under the wrong names?"
            raise InputError(f"{error}; {hint}") from None
        if pace.gaps is None or period is not None:
            complete = [s for s in _passes(part) if len(s) == len(part.columns)]
            notes.clear()
            return [rows for s in complete for rows in _resampled(s, states, True, period, notes)]
        timed = np.isfinite(seconds)
        whole = whole & timed
        rows = Rows(part.values, breaks | pace.gaps | ~timed[1:] | ~timed[:-1], pace.period)
    if lost := sorted(dropped + part.lines[~whole].tolist()):
        where = at_lines(table.path, lost)
        notes.append(f"{where}: empty or missing cells; the log is split there")
    return [rows]


def _passes(part: Readings) -> Iterator[_Signals]:
    """Where any signal's time steps back, another pass begins. Without time, rows count."""
    seconds = np.arange(len(part.lines), dtype=float) if part.seconds is None else part.seconds
    filled = [np.flatnonzero(np.isfinite(column + seconds)) for column in part.values.T]
    restarts = [rows[1:][np.diff(seconds[rows]) < 0] for rows in filled]
    # A file that is sorted by signal has each one's passes in a place of its own.
    if len({len(own) for own, rows in zip(restarts, filled, strict=True) if len(rows)}) > 1:
        restarts = [np.unique(np.concatenate(restarts))] * len(filled)
    cuts = zip(filled, restarts, strict=True)
    by_signal = [np.split(rows, np.searchsorted(rows, starts)) for rows, starts in cuts]
    for pieces in zip_longest(*by_signal, fillvalue=filled[0][:0]):
        signals = {}
        for index, own in enumerate(pieces):
            if len(own):
                data = seconds[own], part.values[own, index], part.lines[own]
                signals[index] = Signal(part.name(index) or "", part.table.path, *data)
        if signals:
            yield signals


def _joined(loose: Sequence[_Signals], width: int) -> list[_Signals]:
    """A signal that goes on later in another file is one. Those that start again are paired off."""
    series = []
    for index in range(width):
        found = [signals[index] for signals in loose if index in signals]
        by_start = sorted(found, key=lambda signal: signal.seconds[0])
        in_turn = all(a.seconds[-1] < b.seconds[0] for a, b in pairwise(by_start))
        series.append([reduce(Signal.followed_by, by_start)] if found and in_turn else found)
    if not all(series):
        return []
    if len({_distinctions(own) for own in series}) > 1:
        most = max(series, key=len)
        raise InputError(
            f"{most[0].name!r} is recorded {len(most)} times for the same times, in "
            f"{listed([signal.path for signal in most])}; name one as FILE.{most[0].name} or "
            f"TOPIC.{most[0].name}, or tell plants apart with --plant-column"
        )
    return [_overlapping(signals) for signals in zip(*series, strict=True)]


def _distinctions(signals: Sequence[Signal]) -> tuple[frozenset[str], ...]:
    """What tells their files apart, as 1 and 2 do run1_speed.csv and run2_speed.csv."""
    words = [frozenset(re.findall(r"\d+|[^\W\d_]+", str(signal.path))) for signal in signals]
    return tuple(own - frozenset.intersection(*words) for own in words)


def _overlapping(signals: Sequence[Signal]) -> _Signals:
    late = max(signals, key=lambda signal: signal.seconds[0])
    early = min(signals, key=lambda signal: signal.seconds[-1])
    if late.seconds[0] > early.seconds[-1] and len(early.seconds) > 2:
        raise InputError(
            f"{early.path}: {early.name!r} ends at {early.seconds[-1]:.12g} s, before "
            f"{late.name!r} of {late.path} begins at {late.seconds[0]:.12g} s; to be joined, "
            "they need one clock and one unit of time"
        )
    return dict(enumerate(signals))
