"""The richer models that a log supports. They can only refuse a gain, so they see all its rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, median
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.maths.regression import Fit
from fleetlqr_client.offline.orders import Structure, best_structure
from fleetlqr_client.offline.recording import Recording
from fleetlqr_client.offline.regressions import Rows, explained, fit_of, noise_floor, sensor_memory
from fleetlqr_client.offline.transitions import (
    Transitions,
    between,
    excerpt,
    from_rest,
    transitions,
)
from fleetlqr_client.offline.trust.loops import Terms

# A richer model is named if it explains this share of some state's noise: it halves the errors,
# or, for a dead zone, it takes a sixth off.
_MARKED, _BENT = 0.75, 0.3
_WIDTHS = np.linspace(0.02, 0.7, 18)  # of a dead zone, as shares of the input's largest size
# An input's effect is in doubt if it explains less than this share of a state's noise, while that
# noise has _LOUDER times the variance where the input is in use.
_FAINT, _LOUDER = 0.15, 3.0
_ROWS_A_TERM = 4


@dataclass(frozen=True)
class Rival:
    model: Terms
    finding: str  # what it shows of the log, and what to try
    marked: bool = True  # whether that is worth saying even of a log that gets its gain
    fitted: bool = True  # margins go by those that are


@dataclass(frozen=True)
class Richest:
    """The structure that the log supports best, on its rows."""

    structure: Structure
    sizes: Dimensions  # with the lags of its order, as its regressors have them
    rows: Transitions

    @staticmethod
    def of(recording: Recording) -> "Richest":
        segments = excerpt(recording.log.segments)
        order, delay = structure = best_structure(segments)
        # Read so many rows late, the inputs need no lags for their delay.
        late = [
            (x[delay:], u[: max(len(u) - delay, 0)]) for x, u in from_rest(segments, order + delay)
        ]
        return Richest(structure, recording.layout._replace(lags=order), transitions(late, order))

    @cached_property
    def fit(self) -> Fit:
        return Rows.of(self.rows, sensor_memory(self.rows, self.sizes)).fit()

    def terms(self, model: Array) -> Terms:
        return Terms.of(model, self.sizes).delayed(self.structure.delay)


def rivals(recording: Recording, richest: Richest) -> list[Rival]:
    return [
        *_held_out(recording),
        *_dead_zones(recording, richest),
        _with_history(recording, richest),
        *_loads(recording, richest),
    ]


def _with_history(recording: Recording, richest: Richest) -> Rival:
    structure, fit, lags = richest.structure, richest.fit, recording.layout.lags
    model, advice = richest.terms(fit.model[0]), f"use --lags auto, or --lags {structure.lags}"
    if structure.lags <= lags:
        return Rival(model, "all rows together give another model; record more", marked=False)
    if (late := structure.delay) > lags:
        return Rival(model, f"the input acts {late} sample{'s' * (late > 1)} late; {advice}")
    own = transitions(excerpt(recording.log.segments), lags)
    floor = noise_floor(own)
    left = (np.maximum(fit.noise[0], floor) / np.maximum(Rows.of(own).fit().noise[0], floor)).min()
    finding = f"the plant has dynamics that these states do not show; {advice}"
    return Rival(model, finding, marked=left < 1 - _MARKED)


def _held_out(recording: Recording) -> Iterator[Rival]:
    """The same structure, fitted to the held-out rows alone, if they show another plant."""
    layout, model = recording.layout, recording.fit.model[0]
    if not (segments := between(recording.log.segments, recording.fit_rows, recording.end)):
        return
    if len(rows := transitions(excerpt(segments), layout.lags)) < _ROWS_A_TERM * layout.regressors:
        return
    fit, floor = Rows.of(rows, sensor_memory(rows, layout)).fit(), noise_floor(rows)
    own, other = (
        np.maximum((rows.targets - rows.regressors @ found.T).var(axis=0), floor)
        for found in (fit.model[0], model)
    )
    if fit.full_rank[0] and (ratio := (own / other).min()) < 1 - _MARKED:
        yield Rival(
            Terms.of(fit.model[0], layout),
            f"the held-out rows are unlike the fitted ones, as when slow ramps come first and "
            f"steps last: a fit of their own misses them {ratio**-0.5:.2g} times less. Fit on "
            "rows of both kinds, with a smaller --holdout",
        )


def _dead_zones(recording: Recording, richest: Richest) -> Iterator[Rival]:
    """Outside a dead zone the input is stronger than it is on average."""
    rows, floor = richest.rows, noise_floor(richest.rows)

    def noise(found: Transitions) -> Array:
        return np.asarray(np.maximum(Rows.of(found).fit().noise[0], floor))

    straight = noise(rows)
    for index, name in enumerate(recording.log.input_names):
        columns = richest.sizes.columns_of_input(index)
        sizes = np.abs(rows.regressors[:, columns])
        # An input that never enters a zone has the same slope wherever it is.
        widths = [width for width in _WIDTHS * sizes.max() if width > sizes.min()]
        left = [(noise(_beyond(rows, columns, width)) / straight).prod() for width in widths]
        if min(left, default=1) < 1 - _BENT:
            width = widths[np.argmin(left)]
            bent = replace(richest, rows=_beyond(rows, columns, width))
            finding = (
                f"the input {name} does less near zero, as with a dead zone of {width:.2g}; take "
                "that off the logged input, and add it to the one that you apply"
            )
            yield Rival(bent.terms(bent.fit.model[0]), finding)


def _beyond(rows: Transitions, columns: Array, width: float) -> Transitions:
    regressors = rows.regressors.copy()
    regressors[:, columns] -= np.clip(regressors[:, columns], -width, width)
    return replace(rows, regressors=regressors)


def _loads(recording: Recording, richest: Richest) -> Iterator[Rival]:
    """A load that is not logged, and comes whenever an input is in use, can fake a faint effect.

    Rooms are aired while people are in them, so airing seems to raise CO2. The rival has each such
    effect the other way round.
    """
    rows, log = richest.rows, recording.log
    full = Rows.of(rows).fit()
    misses = rows.targets - rows.regressors @ full.model[0].T
    squares = (misses - misses.mean(axis=0)) ** 2
    for index, name in enumerate(log.input_names):
        columns = richest.sizes.columns_of_input(index)
        away = np.abs(rows.regressors[:, columns[-1]] - median(rows.regressors[:, columns[-1]]))
        if not (in_use := away > away.mean()).any() or in_use.all():
            continue
        without = fit_of(np.delete(rows.regressors, columns, axis=1), rows.targets)
        louder = squares[in_use].mean(axis=0) > _LOUDER * squares[~in_use].mean(axis=0) + TINY
        doubtful = np.flatnonzero(louder & (explained(without, full, noise_floor(rows)) < _FAINT))
        if len(doubtful):
            model = richest.fit.model[0].copy()
            model[doubtful[:, None], columns] *= -1
            finding = (
                f"the input {name} explains little of {log.state_names[doubtful[0]]}, which is "
                "disturbed most while it is in use. It may follow a load that is not logged, as "
                "under feedback, so even the sign of its effect is in doubt. Add a test signal"
            )
            yield Rival(richest.terms(model), finding, marked=False, fitted=False)
