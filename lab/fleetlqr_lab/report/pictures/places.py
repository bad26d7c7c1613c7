"""Each plant's place along the first two directions in which its cluster's members vary."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from fleetlqr.errors import InputError
from fleetlqr.maths.arrays import TINY, Array, definite, diagonal
from fleetlqr.maths.factors import Scores
from fleetlqr.storage.prior import Kind, kind_of
from fleetlqr_lab.report.pictures.charts import Chart, plotted
from fleetlqr_lab.report.roster import suspected
from fleetlqr_lab.report.schema import Client, Run, shaped

_DRAWN = 1000
# A plant that lies further out is placed here, so that it does not squeeze the rest together.
_EDGE = 6.0
# A change is taken relative to a coefficient's size plus this many of its standard deviations,
# since a coefficient near zero changes by any percentage.
_DOUBT = 10
_SIGNIFICANT = 3  # standard deviations, below which a change may be noise
_PLAIN = 0.25  # a change below this share of the largest goes unmentioned


def places(run: Run) -> Iterator[Chart]:
    """A chart for each cluster that has directions, and a prior that can be read."""
    stride = 1 + len(run.clients) // _DRAWN
    for label, cluster in enumerate(run.clusters or ()):
        if cluster.prior and "directions" in cluster.prior:
            members = [c for c in run.clients if c.cluster == label and not suspected(c)]
            with suppress(InputError, LookupError, LinAlgError), np.errstate(all="ignore"):
                yield from _chart(label, kind_of(vars(cluster)), members, stride)


def _chart(label: int, kind: Kind, members: list[Client], stride: int) -> Iterator[Chart]:
    sizes, model, prior = kind.dimensions, kind.cluster.models[0], kind.cluster.prior
    known = []
    for client in members:
        with suppress(ValueError):
            A = shaped("A", client.A, (sizes.size, sizes.size))
            known.append((client, np.hstack([A, shaped("B", client.B, (len(A), sizes.inputs))])))
    members = [client for client, _ in known]
    if prior is None or not members:
        return
    models = np.array([own[: sizes.states] for _, own in known])
    directions, covariance = kind.cluster.directions[0], definite(prior.covariance[0])
    root = np.sqrt(prior.noise)[:, None]
    scores = Scores.of((models - model) / root, np.linalg.inv(covariance), directions / root).mean
    scores = np.clip(np.nan_to_num(scores), -_EDGE, _EDGE)

    errors = root * np.sqrt(diagonal(covariance))
    gains = _input_gains(model / errors, directions / errors, sizes.states * (sizes.lags + 1))
    names = members[0].state or [f"x{n + 1}" for n in range(sizes.states)]
    words = [
        f"One unit {way}: {_change(model, direction, errors, gain, names)}."
        for way, direction, gain in zip(("right", "up"), directions, gains, strict=False)
    ]
    effects, named = scores @ gains, set()
    if np.ptp(effects) >= 0.01:
        named = {weak := effects.argmin(), strong := effects.argmax()}
        words.append(
            f"Inputs act least on {members[weak].name} ({effects[weak]:+.0%}), as they would on "
            f"the heaviest plant, and most on {members[strong].name} ({effects[strong]:+.0%})."
        )

    points, up = scores[:, :2], "second direction"
    if len(directions) == 1:
        points, up = np.column_stack([points, 1 + points[:, 0].argsort().argsort()]), "in order"
    named |= {*points.argmin(axis=0), *points.argmax(axis=0)}
    drawn = sorted(named.union(range(0, len(members), stride)))
    dots = {members[n].name: (label, [points[n].tolist()]) for n in drawn}
    chart = plotted(f"How the plants of cluster {label} vary", "first direction", dots)
    yield replace(
        chart, caption=" ".join(words), y_label=up, named={members[n].name for n in named}
    )


def _input_gains(model: Array, directions: Array, first: int) -> Array:
    """The least-squares factor by which each direction scales the inputs' columns, at every lag;
    zero if noise could explain it. Coefficients are in units of their errors."""
    size = np.linalg.norm(model[:, first:]) + TINY
    changes = np.tensordot(directions[..., first:], model[:, first:]) / size
    return np.asarray(np.where(np.abs(changes) > _SIGNIFICANT, changes / size, 0))


def _change(model: Array, direction: Array, errors: Array, gain: float, names: list[str]) -> str:
    sizes = np.abs(direction) * (np.abs(direction) > _SIGNIFICANT * errors)
    shares = (sizes / (np.abs(model) + _DOUBT * errors))[:, : len(model)]
    at = row, column = np.unravel_index(shares.argmax(), shares.shape)
    of_states = f"the effect of {names[column]} on {names[row]} goes from {model[at]:.3g}"
    changed = {
        f"inputs act {abs(gain):.0%} {'less' if gain < 0 else 'more'}": abs(gain),
        f"{of_states} to {(model + direction)[at]:.3g}": shares[at],
    }
    plain = [text for text, share in changed.items() if share > _PLAIN * max(changed.values())]
    return ", and ".join(plain) or "no single coefficient stands out"
