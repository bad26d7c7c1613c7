"""Fitting the design model on its simulation error, at the plant's own speed: equation (21)."""

from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dtbtrs

from fleetlqr.maths.arrays import TINY, Array
from fleetlqr_client.offline.design.model import Model
from fleetlqr_client.offline.transitions import Segments, rows_in

# Steps in the slowest time constant; at most in a dead time; at least in a log.
_RESOLUTION, _LONGEST_DELAY, _FEWEST = 10, 40, 100
# No state should move by more than this share of its deviation in a step.
_MOVE = 0.3
# A memory of 1 is a free run, and one of 0 a prediction one step ahead. Under feedback the noise
# reaches the input, and only the memory that whitens it gives no bias.
_MEMORIES = (1.0, 0.7, 0.0)
_HIGHEST_ORDER, _MOST_TERMS, _MOST_VALUES, _MOST_PIECES = 3, 200, 4000, 20
# An order, or an e-fold of dead time, must cut the variance of the errors by this share.
# The search ends at one that does not, unless more than _GOOD of the variance is left.
_WORTH, _GOOD = 0.1, 0.1
# A drift that is slower than the loop counts for less, or spare poles would be spent on it.
_COLOUR = 0.9
# Among models that fit alike, this price on older taps picks the one whose spare poles are quick.
_RIDGE = 0.05
_EXACT, _ITERATIONS = 1e-5, 20


class Samples:
    """The liveliest stretches of a log, as means over steps of `stride` rows."""

    def __init__(self, segments: Segments, stride: float, skip: float = 0) -> None:
        self.stride, self.states = stride, segments[0][0].shape[1]
        size = int(stride * max(_MOST_VALUES / self.states, 400))
        cut = [(y[t:][:size], u[t:][:size]) for y, u in segments for t in range(0, len(y), size)]
        cut.sort(key=lambda piece: -len(piece[0]) * piece[1].var(axis=0).sum())
        self.pieces = []
        for y, u in [p for p in cut if len(p[0]) >= skip + 8 * stride][:_MOST_PIECES]:
            if size > 0:
                times, size = np.arange(skip, len(y) - stride + 1e-9, stride), size - len(y)
                smooth = _means(_sums(u), np.arange(len(u))[:, None], stride)
                self.pieces.append((times, _means(_sums(y), times[:, None], stride), _sums(smooth)))
        self.count = sum(len(times) for times, _, _ in self.pieces)

    def rows(self, depth: int, delays: Array) -> list[tuple[Array, Array]]:
        """For each stretch, [y; u] by step and age; and the next y."""
        found = []
        for times, y, sums in self.pieces:
            both = np.hstack([y, _means(sums, times[:, None] - delays, self.stride)])
            ages = np.arange(depth - 1, len(y) - 1)[:, None] - np.arange(depth)
            found.append((both[ages], y[depth:]))
        return found

    def start(self, depth: int, delays: Array, pole: float) -> tuple[float, Model]:
        """Least squares behind a low-pass filter, as a first guess; with the log of its error."""
        parts = []
        for past, y in self.rows(depth, delays):
            both = np.column_stack([past.reshape(len(y), -1), np.ones(len(y)), y])
            for _ in range(depth):
                both = dtbtrs(np.outer([1, -pole], np.ones(len(y))), both, "L")[0]
            parts.append(both)
        z, y = np.hsplit(np.concatenate(parts), [-self.states])
        fit = np.linalg.lstsq(z, y, rcond=1e-9)[0]
        taps = fit[:-1].reshape(depth, -1, self.states).mT
        return _log_variance(y - z @ fit), Model(taps, fit[-1], delays, self.stride)

    def errors(self, model: Model, memory: float, most: float = _COLOUR) -> tuple[Array, Array]:
        """Of a run from the best initial state, by step and state; and minus their Jacobian.

        Each error is taken less a share of the one before: their correlation, up to `most`.
        """
        depth, n, _ = model.taps.shape
        faded = memory ** np.arange(1, depth + 1)
        # The run solves a banded triangular system, with a row for each step and state.
        band, (age, row, column) = np.zeros((n * (depth + 1), n)), np.indices((depth, n, n))
        band[n * (age + 1) + row - column, column] = -faded[age] * model.taps[:, :, :n]
        errors, slopes = [], []
        pairs = (self.rows(depth, model.delays + late) for late in (0, 1e-3))
        for (past, y), (later, _) in zip(*pairs, strict=True):
            system, size = np.tile(band, len(y)), y.size
            misses = y - np.einsum("tic,irc->tr", past, model.taps) - model.offset
            runs = dtbtrs(system, np.c_[misses.ravel(), np.eye(size, n * depth)], "L", diag="U")[0]
            raw = (runs[:, 0] - runs[:, 1:] @ np.linalg.lstsq(runs[:, 1:], runs[:, 0])[0]).reshape(
                -1, n
            )
            colour = np.clip((raw[1:] * raw[:-1]).sum(0) / ((raw**2).sum(0) + TINY), 0, most)
            by_delay = np.einsum("tic,irc->trc", later - past, model.taps)[:, :, n:] / 1e-3
            for lag in range(1, depth + 1):
                past[lag:, lag - 1, :n] -= faded[lag - 1] * raw[:-lag]
            by_tap = np.einsum("tic,rs->trisc", past, np.eye(n)).reshape(size, -1)
            pushes = np.c_[by_tap, np.tile(np.eye(n), (len(y), 1)), by_delay.reshape(size, -1)]
            runs = np.c_[runs, dtbtrs(system, pushes, "L", diag="U")[0]]
            runs[n:] -= np.tile(colour, len(y) - 1)[:, None] * runs[:-n]
            free = np.linalg.qr(runs[:, 1 : 1 + n * depth])[0]
            runs -= free @ (free.T @ runs)
            errors.append(runs[:, 0].reshape(y.shape))
            slopes.append(runs[:, 1 + n * depth :])
        return np.concatenate(errors), np.concatenate(slopes)

    def refined(self, model: Model, memory: float) -> tuple[Model, Array, Array]:
        """The method of Levenberg and Marquardt. It gives the model with its `errors`."""
        # The run of a plant that integrates or is unstable must be drawn back to the measurements.
        if (radius := np.abs(model.poles).max()) > (fading := np.exp(-5 / self.count)):
            memory = min(memory, fading / max(1, radius) ** 2)
        (errors, slopes), damping = self.errors(model, memory), 1e-6
        for _ in range(_ITERATIONS):
            pull, inputs = slopes.T @ errors.ravel(), len(model.delays)
            older, ridge = slice(model.taps[0].size, model.taps.size), np.zeros(len(pull))
            ridge[older] = _RIDGE * np.sum(errors**2) / _penalty(model)
            pull[older] -= ridge[older] * model.taps[1:].ravel()
            free = np.r_[np.ones(len(pull) - inputs), (model.delays > 0) | (pull[-inputs:] > 0)]
            gram = slopes.T @ slopes * np.outer(free, free) + np.diag(ridge)
            step = np.linalg.solve(gram + np.diag(damping * gram.diagonal() + 1e-12), pull * free)
            if step @ pull < 1e-3 * np.sum(errors**2) + TINY:
                break
            trial, damping = model.moved(step), 30 * damping
            if (
                memory * np.abs(trial.poles).max() < 1
                and trial.delays.max() < self.count * self.stride
            ):
                found = self.errors(trial, memory)
                if np.sum(found[0] ** 2) * _penalty(trial) < np.sum(errors**2) * _penalty(model):
                    model, (errors, slopes), damping = trial, found, damping / 300
        return model, errors, slopes


def identified(
    segments: Segments, stride: float | None, *, fed_back: bool
) -> tuple[Samples, Model, Array, Array] | None:
    """At this stride, or at one that suits the plant. None if the stretches are too short."""
    coarse, longest = _coarsest(segments), max(len(y) for y, _ in segments)
    reach, memories = min(longest / 4, 150 * coarse), _MEMORIES[: 3 if fed_back else 1]
    if (first := _best(segments, coarse, coarse, reach, memories)) is None:
        return None
    delay = first[1].delays.max()
    natural = max(
        min(coarse, abs(first[1].time_constants[0]) / _RESOLUTION), delay / _LONGEST_DELAY
    )
    natural = max(int(natural), 1)
    if (stride := stride or natural) == coarse:
        return first
    return _best(segments, stride, natural, min(reach, 1.5 * delay + 2 * coarse), memories)


def _coarsest(segments: Segments) -> int:
    """The longest stride in which no state moves much, beyond the noise of its sensor."""

    def moves(rows: int) -> Array:
        return np.asarray(np.concatenate([y[rows:] - y[:-rows] for y, _ in segments]).var(axis=0))

    stride, most = 1, min(rows_in(segments) / _FEWEST, max(len(y) for y, _ in segments) / 30)
    noise = moves(1)
    while (longer := int(1.3 * stride + 1)) <= most and (moves(longer) - noise).max() < _MOVE**2:
        stride = longer
    return stride


def _best(
    segments: Segments, stride: float, natural: int, reach: float, memories: tuple[float, ...]
) -> tuple[Samples, Model, Array, Array] | None:
    """Order by order while that pays, each from the best dead times up to `reach` rows."""
    whole, pace = Samples(segments, stride), min(stride / natural, 1)
    (n, m), pole = (part.shape[1] for part in segments[0]), 0.7**pace * (len(memories) == 1)
    best, least, samples = None, np.inf, None
    for depth in range(1, _HIGHEST_ORDER + 2):
        terms = depth * (n + m) + 1
        if whole.count < 3 * terms or (best and n * terms > _MOST_TERMS):
            break
        delays, grid = np.zeros(m), np.arange(0, reach + 1, natural)
        for unit in np.eye(m):
            scores = [whole.start(depth, delays + late * unit, pole)[0] for late in grid]
            delays = delays + unit * grid[np.argmin(scores + _WORTH * np.log1p(grid / natural))]
        # What the input was before a stretch began is not known, so its first rows are left out.
        samples = samples or Samples(segments, stride, delays.max())
        if samples.count < 3 * terms:
            break
        start, reach = samples.start(depth, delays, pole)[1], min(reach, delays.max() + 3 * natural)
        fits = {memory: samples.refined(start, memory**pace) for memory in memories}
        memory, (model, errors, slopes) = min(
            fits.items(), key=lambda fit: _log_variance(fit[1][1])
        )
        memories = (memory,)
        score = _log_variance(errors) + _WORTH * depth + terms * np.log(len(errors)) / len(errors)
        # A spare pole that hardly decays can follow a drift, and must earn more than its terms.
        slower = _slowest(model, samples) / _slowest(best[1], samples) if best else 1
        if (score := score + np.log(_penalty(model))) + np.log(max(slower, 1)) / 2 < least:
            model = replace(model, delays=np.round(4 * model.delays) / 4)
            best, least = (samples, model, errors, slopes), score
        elif least < np.log(_GOOD):
            break
    return best


def _slowest(model: Model, samples: Samples) -> float:
    return float(min(abs(model.time_constants[0]), samples.count * samples.stride))


def _penalty(model: Model) -> float:
    return float(1 + _RIDGE * np.sum(model.taps[1:] ** 2))


def _log_variance(errors: Array) -> float:
    return float(np.log(np.mean(errors**2, axis=0) + _EXACT).mean())


def _sums(columns: Array) -> Array:
    return np.vstack([0 * columns[:1], np.cumsum(columns, axis=0)])


def _means(sums: Array, starts: Array, width: float) -> Array:
    """Of a signal that is held between its rows, and beyond its ends."""
    edges, columns = np.stack([starts, starts + width]), np.arange(sums.shape[1])
    rows = np.clip(edges.astype(int), 0, len(sums) - 2)
    found = sums[rows, columns] + (edges - rows) * (sums[rows + 1, columns] - sums[rows, columns])
    return np.asarray((found[1] - found[0]) / width)
