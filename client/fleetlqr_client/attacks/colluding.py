"""Attacks in which all attackers push the same way, by an amount that passes for honest scatter.

They agree without talking: each works the direction out from the broadcast model.
"""

from dataclasses import replace

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import TINY, Array, chi_square_quantile, inner
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol.messages import Update
from fleetlqr_client.attacks.view import View

# What an attacker that has read docs/method.md knows of the filter.
_FILTER_DEVIATIONS = 3.3
_INFLATED_SHIFT = 2.0
# `stealth` claims, and shows, this share of the honest error: the most harmful of those tried.
_SHRINK = 0.7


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
        offset = _honest_error(view, np.random.default_rng(0))
    else:
        offset = max(view.peers - view.centre, key=lambda error: _product(view, error, error))
    return view.with_fit(view.centre + factor * offset)


def destabilise(view: View, share: float) -> Update:
    """Pull B towards the wrong sign, by this share of the distance at which the filter drops it."""
    radius = np.sqrt(chi_square_quantile(view.fit.size, _FILTER_DEVIATIONS))
    return view.with_fit(view.centre + share * radius * _against_input(view, view.centre))


def sleeper(view: View, share: float) -> Update:
    """Honest for the first half of the stages, then `destabilise`."""
    return view.update if view.progress < 0.5 else destabilise(view, share)


def inflate(view: View, factor: float) -> Update:
    """A shifted model, claimed with `factor` times the information that stands behind it."""
    update = view.with_fit(view.centre + _INFLATED_SHIFT * _against_input(view, view.centre))
    gram = None if update.gram is None else factor * update.gram
    return replace(update, gram=gram, samples=max(1, round(abs(factor) * update.samples)))


def cluster_hop(view: View, deviations: float) -> Update:
    """False residuals gather all attackers in cluster 0, where they pull B towards zero."""
    target = view.models[0] if len(view.models) else view.fit
    pull = _honest_error(view, view.rng) + deviations * _against_input(view, target)
    if not len(view.models):
        return view.with_fit(target + pull)
    return replace(view.update, residuals=np.sort(view.update.residuals), gradient=pull)


def stealth(view: View, deviations: float) -> Update:
    """Aimed at rcsi-plus: the costliest error that no closed-loop data can reveal.

    The attackers agree exactly along that direction, scatter like honest clients along all
    others, and claim twice the honest information.
    """
    centre = view.centre
    direction = _hidden_direction(view, _costliest_error(view, centre))
    error = _honest_error(view, view.rng)
    error -= _product(view, error, direction) * direction
    update = view.with_fit(centre + _SHRINK * error + deviations * direction)
    return replace(update, gram=None if update.gram is None else update.gram / _SHRINK**2)


def _honest_error(view: View, rng: np.random.Generator) -> Array:
    draw = rng.standard_normal(view.fit.shape) @ np.linalg.cholesky(view.scatter).T
    return np.asarray(np.sqrt(view.noise)[:, None] * draw)


def _product(view: View, left: Array, right: Array) -> float:
    """The inner product in which honest scatter has unit variance."""
    return float(
        inner(np.linalg.solve(view.scatter, left.T).T, right / (view.noise[:, None] + TINY))
    )


def _hidden_direction(view: View, input_error: Array) -> Array:
    """This error in B, with the error in A that leaves A + B K as it is; of unit length."""
    error = np.hstack([-input_error @ view.gain, input_error])
    return np.asarray(error / (np.sqrt(abs(_product(view, error, error))) + TINY))


def _against_input(view: View, model: Array) -> Array:
    return _hidden_direction(view, -model[:, -len(view.R) :])


def _costliest_error(view: View, model: Array) -> Array:
    """The error in the first column of B that moves the optimal gain most for its size."""
    states, B = len(model), model[:, -len(view.R) :]
    model = Dimensions(states, len(view.R), view.lags).completed(model)
    past = (0, len(model) - states)
    K, P, ok = lqr.design(model[None], np.pad(view.Q, past), view.R)
    if not ok[0]:
        return -B
    loop, deviation = lqr.closed_loop(model, K[0]), np.sqrt(view.noise)
    leverage = deviation[:, None] * (P[0] @ loop)[:states]
    harm = leverage @ lqr.accumulated(loop, np.diag(np.pad(view.noise, past))) @ leverage.T
    axis = deviation * np.linalg.eigh(harm).eigenvectors[:, -1]
    error = np.zeros_like(B)
    error[:, 0] = axis * np.sign(axis @ np.sqrt(np.arange(1, len(axis) + 1)))
    return error
