"""What a plant believes about its own dynamics, from its data and the fleet's: equation (5).

The prior is a Gaussian mixture: a component for each cluster, and a flat one for "none of these".
The flat one takes over when the plant's own data contradicts the clusters, which is what protects
it from a captured cluster or a false server. Axis 0 counts plants.
"""

from dataclasses import dataclass, replace

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import (
    TINY,
    Array,
    chi_square_quantile,
    definite,
    diagonal,
    inner,
    outer,
    symmetric,
)
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.maths.factors import Scores
from fleetlqr.maths.regression import Fit
from fleetlqr.protocol.messages import Clusters
from fleetlqr_client.tuning import DEFAULT_TUNING, Tuning

# A cluster of one is the plant's own data over again, or a stranger's word.
SMALLEST_CLUSTER = 2


@dataclass(frozen=True)
class Posterior:
    """Rows r and q of the model have covariance noise[r, q] · covariance."""

    mean: Array  # Θ
    covariance: Array  # C
    noise: Array  # W
    freedom: Array  # f, the spare samples behind W
    doubt: Array  # a factor on that covariance, for W being an estimate
    weights: Array  # (plants, clusters); what they lack from 1 is the weight of "none"
    members: Array  # (clusters,)
    prior_information: Array  # (clusters, z, z)
    shared_information: Array  # the same, were all members of a cluster alike

    def marginal(self, columns: Array) -> "Posterior":
        """Of these columns of Θ alone."""
        block = np.s_[:, columns[:, None], columns]
        return replace(
            self,
            mean=self.mean[:, :, columns],
            covariance=definite(self.covariance[block]),
            prior_information=self.prior_information[block],
            shared_information=self.shared_information[block],
        )

    def completed(self, dimensions: Dimensions) -> "Posterior":
        """With a row for each entry of the lagged state. Those that only copy are exact."""
        if not dimensions.lags:
            return self
        past = (0, dimensions.size - dimensions.states)
        noise = np.pad(self.noise, ((0, 0), past, past))
        return replace(self, mean=dimensions.completed(self.mean), noise=noise)


def posterior(
    fit: Fit, clusters: Clusters, gain: Array, tuning: Tuning = DEFAULT_TUNING
) -> Posterior:
    """`gain` is the one that has been played lately."""
    sums = fit.sums
    quietest = 1e-12 * np.abs(diagonal(sums.square)) / sums.samples[:, None] + TINY**0.5
    levels = np.maximum(fit.noise, quietest + tuning.curvature * sums.moves)
    freedom = np.maximum(fit.freedom, 1)
    correlation = fit.unexplained / freedom[:, None, None] / outer(np.sqrt(levels))
    correlation = definite(np.where(np.eye(levels.shape[1]), 1, np.clip(correlation, -1, 1)))
    nothing = fit.covariance[:0]
    alone = Posterior(
        fit.model,
        fit.covariance,
        correlation * outer(np.sqrt(levels)),
        freedom,
        1 + tuning.noise_samples / freedom,
        np.zeros((len(levels), 0)),
        np.zeros(0),
        nothing,
        nothing,
    )
    usable = [label for label, count in enumerate(clusters.members) if count >= SMALLEST_CLUSTER]
    if clusters.prior is None or not usable:
        return alone
    return _with_fleet(fit, gain, alone, clusters.picked(usable), tuning)


def _with_fleet(
    fit: Fit, gain: Array, alone: Posterior, clusters: Clusters, tuning: Tuning
) -> Posterior:
    assert clusters.prior is not None
    prior, members = clusters.prior, np.array(clusters.members, dtype=float)
    noise = diagonal(alone.noise)
    correlation = alone.noise / outer(np.sqrt(noise))
    _, states, regressors = fit.model.shape
    # Rows whose noise is correlated repeat each other: this share of them counts (Satterthwaite).
    chance = states * (states - 1) / alone.freedom
    distinct = states / np.maximum(inner(correlation, correlation) - chance, states)[:, None]
    trust = 1 / alone.doubt[:, None]
    noise = trust * noise + (1 - trust) * np.clip(prior.noise, noise / 10, noise * 10)
    # The plant's own data is part of its cluster's model, and must not count twice.
    shared = definite(prior.uncertainty) * (members / (members - 1))[:, None, None]
    priors = shared + prior.spread_matrix
    loudness = np.clip((prior.noise / noise).mean(axis=1), 1e-6, 1e6)

    # C is vast where nothing was excited, so differences with it would be round-off. Hence the
    # information form, in which Cₖ = (C⁻¹ + Π⁻¹)⁻¹ and T⁻¹ C = Π⁻¹ Cₖ for T = C + Π.
    information, loudness = np.linalg.inv(definite(priors)), loudness[:, None, None, None]
    narrowed = np.linalg.inv(definite(fit.gram[:, None] + information / loudness))
    kept = information / loudness @ narrowed
    precision = symmetric(kept @ fit.gram[:, None])
    # Each cluster's model is first moved along its directions, to where this plant seems to lie.
    scale = np.sqrt(noise)[:, None, :, None]
    directions = clusters.directions / scale[:, :, None]
    place = Scores.of((fit.model[:, None] - clusters.models) / scale, precision, directions)
    offsets = -place.residual
    scores = offsets @ precision
    volume = place.log_volume - states * np.linalg.slogdet(kept).logabsdet
    distance = np.abs(inner(scores, offsets)) + np.square(place.mean).sum(axis=-1)
    fitness = np.log(members) - distinct * (distance + volume) / 2
    weights = np.exp(np.maximum(fitness - fitness.max(axis=1, keepdims=True), -200))
    weights /= weights.sum(axis=1, keepdims=True)

    # A lie that pays hides where the closed loop is blind, so those directions get their own test.
    hidden = lqr.hidden_directions(gain)[:, None]
    along = scores @ hidden
    hidden_distance = inner(along @ np.linalg.inv(definite(hidden.mT @ precision @ hidden)), along)
    excess = np.maximum(
        distinct * distance
        - chi_square_quantile(distinct * states * regressors, tuning.scepticism),
        distinct * hidden_distance
        - chi_square_quantile(distinct * states * gain.shape[1], tuning.hidden_scepticism),
    )
    weights /= 1 + np.exp(np.clip(tuning.sharpness * excess, -200, 200))
    weights[weights < 1e-30] = 0
    none = np.maximum(1 - weights.sum(axis=1), 0)

    share = weights[:, :, None, None]
    moves = offsets @ kept
    move = (share * moves).sum(axis=1)
    within = (share * narrowed).sum(axis=1) + none[:, None, None] * fit.covariance
    between = (moves.mT @ (share * moves)).sum(axis=1) - move.mT @ move
    # What is still open of that place, averaged over the rows.
    slopes = directions @ kept[:, :, None]
    between += np.einsum("pkqr,pkqxy,pkrxz->pyz", share * place.covariance, slopes, slopes)
    covariance = definite(within + between / states)
    mean = fit.model + _plausible(move, correlation, fit, tuning) * np.sqrt(noise)[:, :, None]
    return replace(
        alone,
        mean=mean,
        covariance=covariance,
        noise=correlation * outer(np.sqrt(noise)),
        weights=weights,
        members=members,
        prior_information=information,
        shared_information=np.linalg.inv(shared),
    )


def _plausible(move: Array, correlation: Array, fit: Fit, tuning: Tuning) -> Array:
    """The move from the plant's own fit, cut back in each blend of states to what its data allows.

    Where noise comes through few channels, some blends are known almost exactly. The server goes
    by each state's noise alone, so liars can spoil those blends unseen.
    """
    _, states, regressors = move.shape
    variances, blends = np.linalg.eigh(correlation)
    # By chance, the least variance is found too small by this factor (Marchenko and Pastur).
    shortfall = np.maximum(1 - np.sqrt(states / np.maximum(fit.freedom, 1)), 1e-6)[:, None] ** 2
    allowed = np.abs(variances) / shortfall * chi_square_quantile(regressors, tuning.scepticism)
    moves = blends.mT @ move
    sizes = np.abs(np.vecdot(moves @ fit.gram, moves))
    result: Array = blends @ (moves * np.sqrt(allowed / np.maximum(sizes, allowed))[:, :, None])
    return result
