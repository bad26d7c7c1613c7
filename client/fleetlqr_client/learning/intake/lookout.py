"""Noticing that the dynamics have changed, suddenly or slowly: equation (4) of docs/equations.md.

While the model holds, its residuals do not follow the present state and input. That is tested over
the last rows, for spans of every length, on sums that grow coarser with age.
"""

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, chi_square_quantile, definite, diagonal, outer
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.maths.misfit import LINEARITY
from fleetlqr_client.learning.intake.rows import Rows, detrended

# The residuals must follow by this many standard deviations,
_CHANCE = 4.3
# and by this share of the noise's variance besides, since no model is exact.
_MATERIAL = 0.01
# A changed plant is linear again: refitted, its residuals have at most this multiple of their
# usual variance. A push or a saturation leaves more.
_REFITTED = 3.0
# The rows after the onset must by themselves show this share of the evidence that counts.
_CONFIRMED = 0.5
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
        blocks, newer = [self._moments(rows, residuals, leverage)], 0.0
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
        _, slopes = self._evidence(self._moments(rows, residuals, leverage)[None], usual, misfit)
        refitted = residuals - self._present_of(rows) @ slopes[0]
        lead = (residuals**2 - refitted**2) @ (1 / (usual**2 + TINY))
        count = max(int(np.cumsum(lead[::-1]).argmax()) + 1, _SHORTEST)
        # A new load shifts the state and the residuals together, but only across its onset.
        after = slice(-count, None)
        moments = self._moments(rows.where(after), detrended(residuals[after]), leverage[after])
        return count if self._evidence(moments[None], usual, misfit)[0] > _CONFIRMED else 0

    def _present_of(self, rows: Rows) -> Array:
        return np.hstack([rows.regressors[:, : self._states], rows.regressors[:, -self._inputs :]])

    def _moments(self, rows: Rows, residuals: Array, leverage: Array) -> Array:
        present, errors = self._present_of(rows), residuals / np.sqrt(1 + leverage)[:, None]
        steps, ones = rows.targets - present[:, : self._states], np.ones(rows.steps)
        terms = np.column_stack([present, errors, steps, leverage, ones])
        return np.asarray(terms.T @ terms)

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
