"""Evidence of lying, as opposed to being unlike the others: equation (16) of equations.md."""

from collections.abc import Sequence

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, diagonal, inner
from fleetlqr.protocol.messages import Update
from fleetlqr_server.estimation.interface import nearest_models

_ROUND_OFF = 1e-9


def self_contradicting(models: Array, fits: Array, updates: Sequence[Update]) -> Array:
    """Which updates no data could have given.

    Least squares leaves, under any model Θ, the residual f · Σ noise + ‖fit − Θ‖² in the metric of
    the Gram matrix, where f is the whole number of spare samples. That holds for every plant,
    however odd. A careful liar can meet it too, so it is no defence, and pooling does not use it.
    """
    if not len(models):
        return np.zeros(len(updates), dtype=bool)
    grams = np.array([update.gram for update in updates])
    noise = np.array([update.noise for update in updates]).sum(axis=1)
    samples = np.array([float(update.samples) for update in updates])
    claimed = np.array([update.residuals for update in updates]).T
    with np.errstate(all="ignore"):
        least = claimed - [inner((fits - model) @ grams, fits - model) for model in models]
        energies = np.abs(diagonal(grams))
        sizes = [np.vecdot((fits**2 + model**2).sum(axis=1), energies) for model in models]
        # A liar's model may be so far off that f is lost in its round-off, so the nearest tells f.
        spare = np.rint(least[nearest_models(updates), range(len(updates))] / (noise + TINY))
        spare = np.maximum(np.clip(spare, samples - fits.shape[2], samples), 1)
        possible = np.abs(least - spare * noise) <= _ROUND_OFF * (np.abs(claimed) + sizes)
    return np.asarray(~possible.all(axis=0))
