"""How much history a log supports: past states, and a delay of the input. Equation (20)."""

from collections.abc import Sequence

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, diagonal, outer
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol import limits
from fleetlqr_client.offline.design.model import places_in
from fleetlqr_client.offline.regressions import Centred, bic, noise_floor
from fleetlqr_client.offline.transitions import (
    Segments,
    Transitions,
    excerpt,
    from_rest,
    transitions,
)

_DEEPEST, _HIGHEST_ORDER, _MOST_COLUMNS = 30, 6, 400
_ROWS_A_TERM = 5
# Each lag loses a row after every gap. The search keeps this share of them.
_KEPT = 0.75
# A step of delay adds no term, so it costs this share of a lag.
_DELAY_PRICE = 0.25
# The best of many delays fits well by chance, as this many further terms would.
_DELAY_TERMS = 3
# A lag that only a few of many logs need is paid for by all.
_SHARED_PRICE = 0.01


def _ranked(segments: Segments) -> dict[tuple[int, int], float]:
    """The BIC of each order and delay that the rows can judge, all on the same rows."""
    segments = excerpt(segments)
    n, m = (part.shape[1] for part in segments[0])
    lengths = np.array([len(states) - 1 for states, _ in segments])
    depth = max(
        d
        for d in range(max(min(_DEEPEST, _MOST_COLUMNS // (n + m) - 1), 0) + 1)
        if np.maximum(lengths - d, 0).sum() >= _KEPT * lengths.sum()
    )
    rows, places = (
        transitions(from_rest(segments, depth), depth),
        places_in(Dimensions(n, m, depth)),
    )
    highest = min(_HIGHEST_ORDER, len(rows) // (_ROWS_A_TERM * (n + m)) - 1)
    if highest < 0:
        return {(0, 0): 0.0}
    found, moments, floor = dict[tuple[int, int], float](), _moments(rows), noise_floor(rows)
    for delay in range(depth + 1):
        orders = np.arange(min(highest, depth - delay) + 1)
        columns = np.hstack([places[orders, :n], places[orders + delay, n:]]).ravel()
        noise = _nested_noise(moments, columns, n)
        terms, lags = (n + m) * (orders + 1), orders + _DELAY_PRICE * delay
        scores = bic(noise[terms - 1], floor, terms + _DELAY_TERMS * (delay > 0), lags, len(rows))
        found |= {(int(order), delay): float(scores[order]) for order in orders}
    return found


def common_lags(logs: Sequence[Segments]) -> int:
    """The lags that serve these logs best, on average. Models must be of one size to be pooled."""
    n, m = (part.shape[1] for part in logs[0][0])
    totals = np.zeros(1 + min(_DEEPEST, (limits.STATES - n) // (n + m)))
    for scores in map(_ranked, logs):
        for lags in range(len(totals)):
            totals[lags] += min(score for s, score in scores.items() if sum(s) <= lags)
    return int(np.argmin(totals / len(logs) + _SHARED_PRICE * np.arange(len(totals))))


def _moments(rows: Transitions) -> Array:
    centred = Centred.of(rows)
    both = np.hstack([centred.regressors, centred.targets])
    return np.asarray(both.T @ both / len(rows))


def _nested_noise(moments: Array, columns: Array, states: int) -> Array:
    """Row k has the variance that the first k + 1 columns leave. One factorisation gives all."""
    entries = np.r_[columns, -states:0]
    moments = moments[entries[:, None], entries]
    scale = np.sqrt(diagonal(moments) + TINY)
    factor = np.linalg.cholesky(moments / outer(scale) + 1e-10 * np.eye(len(scale)))
    explained = np.cumsum(factor[-states:, :-states].T ** 2, axis=0)
    return np.asarray((1 - explained) * scale[-states:] ** 2)
