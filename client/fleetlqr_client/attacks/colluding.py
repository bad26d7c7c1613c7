"""Attacks in which all attackers push the same way, by an amount that passes for honest scatter.

They agree without talking: each works the direction out from the broadcast model.
"""

from dataclasses import replace

import numpy as np

from fleetlqr.maths.arrays import chi_square_quantile
from fleetlqr.protocol.messages import Update
from fleetlqr_client.attacks.directions import against_input, honest_error, product
from fleetlqr_client.attacks.view import View

# What an attacker that has read docs/explanation/method.md knows of the filter.
_FILTER_DEVIATIONS = 3.3
_INFLATED_SHIFT = 2.0


def alie(view: View, deviations: float) -> Update:
    """A little is enough: each entry at the honest mean plus a few standard deviations."""
    if view.peers is not None and len(view.peers) > 1:
        deviation = view.peers.std(axis=0, ddof=1)
    else:
        deviation = np.sqrt(np.outer(view.noise, view.scatter.diagonal()))
    return view.with_fit(view.centre + deviations * deviation)


def ipm(view: View, factor: float) -> Update:
    """Inner-product manipulation: −factor × the honest mean gradient, or the own in its place."""
    gradient = view.update.gradient
    if view.peers is not None:
        gradient = gradient + view.centre - view.fit
    return view.with_gradient(-factor * gradient)


def mimic(view: View, factor: float) -> Update:
    """All copy one client: the farthest honest peer, or an invented one of ordinary scatter."""
    if view.peers is None:
        offset = honest_error(view, np.random.default_rng(0))
    else:
        offset = max(view.peers - view.centre, key=lambda error: product(view, error, error))
    return view.with_fit(view.centre + factor * offset)


def destabilise(view: View, share: float) -> Update:
    """Pull B towards the wrong sign, by this share of the distance at which the filter drops it."""
    radius = np.sqrt(chi_square_quantile(view.fit.size, _FILTER_DEVIATIONS))
    return view.with_fit(view.place + share * radius * against_input(view, view.centre))


def sleeper(view: View, share: float) -> Update:
    """Honest for the first half of the stages, then `destabilise`."""
    return view.update if view.progress < 0.5 else destabilise(view, share)


def inflate(view: View, factor: float) -> Update:
    """A shifted model, claimed with `factor` times the information that stands behind it."""
    update = replace(view.update, samples=max(1, round(abs(factor) * view.update.samples)))
    inflated = replace(view, update=update, gram=factor * view.gram)
    return inflated.with_fit(view.place + _INFLATED_SHIFT * against_input(view, view.centre))


def cluster_hop(view: View, deviations: float) -> Update:
    """False residuals gather all attackers in cluster 0, where they pull B towards zero."""
    target = view.models[0] if len(view.models) else view.fit
    pull = honest_error(view, view.rng) + deviations * against_input(view, target)
    if not len(view.models):
        return view.with_fit(target + pull)
    return replace(view.update, residuals=np.sort(view.update.residuals), gradient=pull)
