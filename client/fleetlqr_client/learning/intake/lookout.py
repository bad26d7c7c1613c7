"""Noticing that the dynamics have changed, suddenly or slowly: equation (4) of docs/equations.md.

While the model holds, its residuals do not follow the present state and input. That is tested over
the last rows, for spans of every length, on sums that grow coarser with age.
"""

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, chi_square_quantile, definite, diagonal, outer
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.maths.misfit import LINEARITY
from fleetlqr_client.learning.intake.rows import Rows

# The residuals must follow by this many standard deviations,
_CHANCE = 4.3
# and by this share of the noise's variance besides, since no model is exact.
_MATERIAL = 0.01
# A changed plant is linear again: refitted, its residuals have at most this multiple of their
# usual variance. A push or a saturation leaves more.
_REFITTED = 3.0
_SHORTEST, _LONGEST = 12, 2**15
# Two neighbouring blocks are joined once they hold at most this share of the rows after them.
_COARSENESS = 0.5


class Lookout:
    def __init__(self, dimensions: Dimensions) -> None:
        self._states, self._inputs, _ = dimensions
        self._present = self._states + self._inputs
        # Newest first, Σ y yᵀ for y = [x; u; residual; x' − x; leverage; 1].
        self._blocks: list[Array] = []

    def clear(self) -> None:
        self._blocks = []

    def add(self, rows: Rows, residuals: Array, leverage: Array) -> None:
        terms = self._terms(rows, residuals, leverage)
        blocks, newer = [terms.T @ terms], 0.0
        for block in self._blocks:
            if blocks[-1][-1, -1] + block[-1, -1] <= _COARSENESS * newer:
                blocks[-1] = blocks[-1] + block
            elif newer < _LONGEST:
                newer += blocks[-1][-1, -1]
                blocks.append(block)
        self._blocks = blocks

    def span(self, usual: Array, misfit: float, samples: float) -> int:
        """The number of latest rows that show a change most plainly; 0 if none do."""
        spans = np.cumsum(self._blocks, axis=0)
        counts = spans[:, -1, -1]
        # The model rests on these rows too, and must not rest on them alone.
        spans = spans[(counts >= _SHORTEST) & (counts <= samples / 2)]
        if not len(spans):
            return 0
        evidence, _ = self._evidence(spans, usual, misfit)
        return int(spans[evidence.argmax(), -1, -1]) if evidence.max() > 1 else 0

    def since_onset(
        self, rows: Rows, residuals: Array, leverage: Array, usual: Array, misfit: float
    ) -> int:
        """How many of these rows came after the change; 0 if those alone do not show it.

        The onset is where the refit's lead over the model, summed to the end, is greatest (Page).
        """
        terms = self._terms(rows, residuals, leverage)
        _, slopes = self._evidence((terms.T @ terms)[None], usual, misfit)
        present, errors, *_ = np.split(terms, [self._present, self._present + self._states], axis=1)
        lead = (errors**2 - (errors - present @ slopes[0]) ** 2) @ (1 / (usual**2 + TINY))
        count = max(int(np.cumsum(lead[::-1]).argmax()) + 1, _SHORTEST)
        # A new load shifts the state and the residuals together, but only across its onset.
        evidence, _ = self._evidence((terms[-count:].T @ terms[-count:])[None], usual, misfit)
        return count if evidence[0] > min(1, count / rows.steps) / 2 else 0

    def _terms(self, rows: Rows, residuals: Array, leverage: Array) -> Array:
        x, u = rows.regressors[:, : self._states], rows.regressors[:, -self._inputs :]
        errors = residuals / np.sqrt(1 + leverage)[:, None]
        return np.column_stack([x, u, errors, rows.targets - x, leverage, np.ones(rows.steps)])

    def _evidence(self, spans: Array, usual: Array, misfit: float) -> tuple[Array, Array]:
        """By span: the evidence over its threshold, and the slopes of the residuals on [x; u]."""
        states, present = self._states, self._present
        errors, steps = slice(present, present + states), slice(present + states, -2)
        counts = spans[:, -1, -1:]
        centred = spans - outer(spans[:, -1]) / counts[:, :, None]
        pulls = centred[:, :present, errors]
        slopes = np.linalg.solve(definite(centred[:, :present, :present]), pulls)
        followed = (pulls * slopes).sum(axis=1)
        left = (diagonal(centred)[:, errors] - followed) / np.maximum(counts - present, 1)
        floor = LINEARITY * diagonal(spans)[:, steps] / counts + TINY
        chance = chi_square_quantile(present, _CHANCE) * (1 + spans[:, -1, -2:-1] / present)
        evidence = followed / (np.maximum(left, usual**2) + floor)
        evidence /= misfit * (chance + _MATERIAL * counts)
        linear = (left <= _REFITTED * (usual**2 + floor)).all(axis=1)
        return evidence.max(axis=1) * linear, slopes
