"""Noticing that a plant has changed, suddenly or slowly: equation (4) of equations.md.

One generalised likelihood ratio test, over the latest rows for spans of every length, has three
alternatives: a new load, another kind that the fleet knows, and any other dynamics. The fewer free
numbers an alternative has, the fewer rows it takes to show.
"""

from typing import NamedTuple

import numpy as np

from fleetlqr.maths.arrays import (
    TINY,
    Array,
    chi_square_quantile,
    definite,
    diagonal,
    diagonal_matrix,
    inner,
    outer,
)
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr.protocol.messages import Clusters
from fleetlqr_client.learning.estimation.posterior import SMALLEST_CLUSTER
from fleetlqr_client.learning.estimation.structure import CORRELATION_FLOOR
from fleetlqr_client.learning.policy import Task

# Rows are summed in blocks, which are joined once they hold a third of the rows after them or less.
_BLOCK, _COARSENESS, _LONGEST = 6, 1 / 3, 2**15
# Refitted, a changed plant's residuals have at most this multiple of their usual variance.
# A push or a saturation leaves more.
_REFITTED = 3.0


class Change(NamedTuple):
    since: Sums  # the rows after it
    around: Sums  # those, and the ones among which it came
    load: Array | None  # what it added to x', if that is all
    conflict: float  # the excess variance of their residuals, as a multiple of the usual


class ChangeDetector:
    def __init__(self, task: Task) -> None:
        self._tuning, dimensions = task.tuning, task.dimensions
        self._regressors = regressors = dimensions.regressors
        self._present = np.r_[: dimensions.states, dimensions.size : regressors, -1]
        self._blocks: list[Array] = []  # of `Sums.moments`, newest first

    def add(self, regressors: Array, targets: Array) -> None:
        rows = np.column_stack([regressors, targets, np.ones(len(targets))])
        fresh = [part.T @ part for part in np.array_split(rows, max(len(rows) // _BLOCK, 1))]
        blocks, newer = [fresh.pop()], 0.0
        for block in (*reversed(fresh), *self._blocks):
            if blocks[-1][-1, -1] + block[-1, -1] <= _COARSENESS * newer:
                blocks[-1] = blocks[-1] + block
            elif newer < _LONGEST:
                newer += blocks[-1][-1, -1]
                blocks.append(block)
        self._blocks = blocks

    def change(self, fit: Fit, clusters: Clusters) -> Change | None:
        """`fit` holds all the rows that were added, and must not rest on the latest alone."""
        spans = np.cumsum(self._blocks, axis=0)
        spans = spans[1:][spans[1:, -1, -1] <= fit.sums.samples[0] / 2]
        if not len(spans):
            return None
        evidence, residuals = self._evidence(spans, fit, clusters)
        if evidence.max() <= 1:
            return None
        # The onset lies somewhere in the span's oldest block, so that is left out.
        span = int(evidence.max(axis=0).argmax())
        self._blocks = self._blocks[: span + 1]
        after = residuals[max(span - 1, 0)] / spans[max(span - 1, 0), -1, -1]
        load, variance = after[:-1, -1], diagonal(after)[:-1] - after[:-1, -1] ** 2
        # Across its onset a new load passes for new dynamics, but not in the rows since.
        only_load = evidence[0, span] > 1 >= evidence[1:, max(span - 1, 0)].max()
        conflict = float((variance / (fit.noise[0] + TINY) - 1).max())
        since = Sums(np.sum(self._blocks, axis=0)[None], self._regressors)
        return Change(
            since, Sums(spans[[span]], self._regressors), load if only_load else None, conflict
        )

    def _evidence(self, spans: Array, fit: Fit, clusters: Clusters) -> tuple[Array, Array]:
        """By alternative and span, the statistic over its threshold; and Σ [e; 1] [e; 1]ᵀ."""
        tuning, present, regressors = self._tuning, self._present, self._regressors
        picks, counts, states = np.eye(spans.shape[1]), spans[:, -1, -1:], fit.model.shape[1]
        z, following, one = picks[:regressors], picks[regressors:-1], picks[-1:]
        errors = following - fit.model[0] @ z - fit.offset(fit.model).T @ one
        both = np.vstack([errors, one])
        residuals = both @ spans @ both.T
        floor = tuning.curvature * Sums(spans, regressors).moves + TINY

        # The added-variable test: [x; u; 1] in the span, less what the fit has taken up of them.
        shared = spans[:, present] @ (z - fit.centre[0, :regressors, None] * one).T
        room = (
            spans[:, present[:, None], present]
            - shared @ fit.covariance[0] @ shared.mT / fit.inflation
        )
        room = definite(room - fit.constant[0] * outer(spans[:, present, -1]) / fit.sums.samples[0])
        pulls = spans[:, present] @ errors.T
        explained = (pulls * np.linalg.solve(room, pulls)).sum(axis=1)
        by_load = pulls[:, -1] ** 2 / room[:, -1, -1:]
        left = (diagonal(residuals)[:, :-1] - explained) / np.maximum(counts - len(present), 1)
        noise = fit.inflation * (np.maximum(left, fit.noise[0]) + floor)
        linear = (left <= _REFITTED * (fit.noise[0] + floor)).all(axis=1)

        def threshold(freedom: int) -> Array:
            return np.asarray(
                chi_square_quantile(freedom, tuning.change) + tuning.material * counts
            )

        # Within a span a slow state is a random walk, and chance then gives it twice the usual
        # share of the statistic, as in a unit root test. So each state counts twice.
        evidence = [
            (by_load / noise / threshold(1)).max(axis=1),
            ((explained - by_load) / noise / threshold(len(present) - 1 + states)).max(axis=1),
        ]
        kinds = clusters.models[np.array(clusters.members, int) >= SMALLEST_CLUSTER]
        if len(kinds) > 1:
            blurred = diagonal_matrix(CORRELATION_FLOOR * fit.noise[0] + floor)
            whitener = np.linalg.inv(definite(fit.unexplained[0] / fit.freedom[0] + blurred))
            centred = spans - outer(spans[:, -1]) / counts[:, :, None]
            misses = following - np.concatenate([fit.model, kinds])[:, None] @ z
            squares = inner(whitener @ misses, misses @ centred) / fit.inflation
            # The fit has taken in the latest rows, so the kind that was its own stands for it.
            own = 1 + fit.residuals(kinds)[0].argmin()
            lead = np.where(squares[1:] < squares[0], squares[own] - squares[1:], 0).max(axis=0)
            evidence.append(lead / chi_square_quantile(len(kinds), tuning.change))
        return np.array(evidence) * linear, residuals
