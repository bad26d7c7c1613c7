"""Designing a gain from a log, or saying why its data supports none."""

from dataclasses import replace

import numpy as np

from fleetlqr.maths.arrays import Array, chi_square_quantile, definite
from fleetlqr_client.learning.control import Task
from fleetlqr_client.learning.planning.gate import first_safe
from fleetlqr_client.learning.planning.outlook import Outlook
from fleetlqr_client.learning.planning.posterior import Posterior
from fleetlqr_client.offline.recording import Recording

# An input's effect must stand this many standard normal deviations clear of nothing.
_EVIDENCE = 2.5
_WHERE = " in the fitted rows"


def lack_of_excitation(recording: Recording, belief: Posterior) -> str | None:
    """A cluster may fill in what a log never tried, but the log cannot confirm it."""
    log, layout = recording.log, recording.layout
    deviations = recording.deviations
    for kind, names, spread in (
        ("input", log.input_names, deviations[-layout.inputs :]),
        ("state", log.state_names, deviations[: layout.states]),
    ):
        if still := [name for name, size in zip(names, spread, strict=True) if size == 0]:
            return " and ".join(f"the {kind} {name} never varies" for name in still) + _WHERE
    if not recording.fit.full_rank[0]:
        return (
            "some columns or lags move in lockstep, as under pure feedback, so their effects "
            "cannot be told apart"
        )
    for index, name in enumerate(log.input_names):
        if not _has_effect(belief, layout.columns_of_input(index)):
            return f"the effect of the input {name} cannot be told from noise"
    return None


def _has_effect(belief: Posterior, columns: Array) -> bool:
    effect = belief.mean[0][:, columns] / np.sqrt(belief.noise[0] * belief.doubt[0])[:, None]
    precision = np.linalg.inv(definite(belief.covariance[0][np.ix_(columns, columns)]))
    return bool(np.vdot(effect @ precision, effect) > chi_square_quantile(effect.size, _EVIDENCE))


def safe_gain(recording: Recording, belief: Posterior) -> Array | str:
    """The LQR gain for the lagged state, if it passes the gate of a live client; or why not."""
    layout = recording.layout
    size, inputs = layout.dimensions
    past = (0, size - layout.states)
    lagged = replace(
        belief,
        mean=layout.completed(belief.mean[0])[None],
        noise=np.pad(belief.noise, ((0, 0), past)),
    )
    no_gain = np.full((1, inputs, size), np.nan)
    outlook = Outlook.of(lagged, Task(np.pad(recording.Q, past), recording.R, no_gain))
    if not outlook.ok[0]:
        return "no gain stabilises the model with this Q and R"
    gain: Array = first_safe([outlook.K], no_gain, lagged, outlook, np.array([0]))[0]
    if np.isnan(gain).any():
        return "the model is so uncertain that its gain might not stabilise the plant"
    return gain
