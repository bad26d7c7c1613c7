"""Evidence of lying, as opposed to being unlike the others: equation (16) of equations.md."""

from collections.abc import Sequence

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, diagonal, inner
from fleetlqr.protocol.messages import Update

_ROUND_OFF = 1e-9


def self_contradicting(models: Array, fits: Array, updates: Sequence[Update]) -> Array:
    """Which updates no data could have given.

    Least squares leaves, under any model Θ, the residual f · Σ noise + ‖fit − Θ‖² in the metric of
    the Gram matrix, where f is the whole number of spare samples. That holds for every plant,
    however odd. A careful liar can meet it too, so it is no defence, and pooling does not use it.
    """
    grams = np.array([update.gram for update in updates])
    noise = np.array([update.noise for update in updates]).sum(axis=1)
    samples = np.array([float(update.samples) for update in updates])
    found = np.zeros(len(updates), dtype=bool)
    spare = None
    with np.errstate(all="ignore"):
        for model, claimed in zip(models, np.array([u.residuals for u in updates]).T, strict=True):
            least = claimed - inner((fits - model) @ grams, fits - model)
            if spare is None:
                spare = np.rint(least / (noise + TINY))
                spare = np.maximum(np.clip(spare, samples - fits.shape[2], samples), 1)
            size = np.vecdot((fits**2 + model**2).sum(axis=1), np.abs(diagonal(grams)))
            found |= ~(np.abs(least - spare * noise) <= _ROUND_OFF * (np.abs(claimed) + size))
    return found
