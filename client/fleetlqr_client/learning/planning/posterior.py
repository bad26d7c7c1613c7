"""What a plant believes about its own dynamics, from its data and the fleet's models.

The prior is a Gaussian mixture: a component for each cluster, and a flat one for "none of these".
The flat one takes over when the plant's own data contradicts the clusters, which is what protects
it from a captured cluster or a false server. Axis 0 counts plants.
"""

from dataclasses import dataclass

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import TINY, Array, chi_square_quantile, definite, inner
from fleetlqr.maths.regression import Fit
from fleetlqr.protocol.messages import Clusters, Prior

# Own data this many standard normal deviations from a cluster makes "none" equally likely:
# over the whole model, and over the directions that the closed loop hides.
_SCEPTICISM = 3.3
_HIDDEN_SCEPTICISM = 2.0
# Trust ends more sharply than Bayes' rule has it: lingering doubt sets honest plants exploring.
_SHARPNESS = 1.5
# A cluster of one is the plant's own data over again, or a stranger's word.
_SMALLEST_CLUSTER = 2
# A noise estimate from this many spare samples is half trusted.
_NOISE_SAMPLES = 10


@dataclass(frozen=True)
class Posterior:
    """Row r of the model has covariance noise[r] · covariance."""

    mean: Array
    covariance: Array
    noise: Array
    doubt: Array  # a factor on that covariance, for the noise itself being an estimate
    weights: Array  # (plants, clusters); what they lack from 1 is the weight of "none"
    members: Array  # (clusters,)
    priors: Array  # (clusters, z, z)
    shared: Array  # the part of `priors` that more data from the cluster would remove


def posterior(fit: Fit, clusters: Clusters, gain: Array) -> Posterior:
    """`gain` is the one that has been played lately."""
    noise = np.maximum(fit.noise, 1e-12 * fit.sums.square / fit.sums.samples[:, None] + TINY**0.5)
    doubt = 1 + _NOISE_SAMPLES / np.maximum(fit.freedom, 1)
    members = np.array(clusters.members, dtype=float)
    usable = members >= _SMALLEST_CLUSTER
    if clusters.prior is not None and usable.any():
        prior = Prior(
            clusters.prior.uncertainty[usable], clusters.prior.spread, clusters.prior.noise
        )
        return _with_fleet(fit, gain, noise, doubt, clusters.models[usable], members[usable], prior)
    nothing = fit.covariance[:0]
    weights = np.zeros((len(noise), 0))
    return Posterior(
        fit.model, fit.covariance, noise, doubt, weights, members[:0], nothing, nothing
    )


def _with_fleet(
    fit: Fit, gain: Array, noise: Array, doubt: Array, models: Array, members: Array, prior: Prior
) -> Posterior:
    _, states, regressors = fit.model.shape
    trust = 1 / doubt[:, None]
    noise = trust * noise + (1 - trust) * np.clip(prior.noise, noise / 10, noise * 10)
    # The plant's own data is part of its cluster's model, and must not count twice.
    shared = definite(prior.uncertainty) * (members / (members - 1))[:, None, None]
    priors = shared + np.diag(prior.spread)
    loudness = np.clip((prior.noise / noise).mean(axis=1), 1e-6, 1e6)

    own = fit.covariance[:, None]
    total = definite(own + loudness[:, None, None, None] * priors)
    precision = np.linalg.inv(total)
    offsets = (models - fit.model[:, None]) / np.sqrt(noise)[:, None, :, None]
    scores = offsets @ precision
    volume = states * np.linalg.slogdet(total).logabsdet
    distance = np.abs(inner(scores, offsets))
    fitness = np.log(members) - (distance + volume) / 2
    weights = np.exp(np.maximum(fitness - fitness.max(axis=1, keepdims=True), -200))
    weights /= weights.sum(axis=1, keepdims=True)

    # A lie that pays hides where the closed loop is blind, so those directions get their own test.
    hidden = lqr.hidden_directions(gain)[:, None]
    along = scores @ hidden
    hidden_distance = inner(along @ np.linalg.inv(definite(hidden.mT @ precision @ hidden)), along)
    excess = np.maximum(
        distance - chi_square_quantile(states * regressors, _SCEPTICISM),
        hidden_distance - chi_square_quantile(gain[0].size, _HIDDEN_SCEPTICISM),
    )
    weights /= 1 + np.exp(np.clip(_SHARPNESS * excess, -200, 200))
    weights[weights < 1e-30] = 0

    share = weights[:, :, None, None]
    moves = scores @ own
    move = (share * moves).sum(axis=1)
    learnt = fit.covariance @ (share * precision).sum(axis=1) @ fit.covariance
    between = (moves.mT @ (share * moves)).sum(axis=1) - move.mT @ move
    covariance = definite(fit.covariance - learnt + between / states)
    mean = fit.model + move * np.sqrt(noise)[:, :, None]
    return Posterior(mean, covariance, noise, doubt, weights, members, priors, shared)
