"""Whether a log's input moves with the state of its own row: by feedback, or by acting at once.

An input that was planned beforehand cannot depend on what was new in the latest states.
"""

from typing import NamedTuple

import numpy as np

from fleetlqr.maths.arrays import TINY, Array
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.maths.misfit import LINEARITY
from fleetlqr_client.offline.recording import Recording
from fleetlqr_client.offline.regressions import explained, fit_of
from fleetlqr_client.offline.transitions import excerpt, rows_in, transitions
from fleetlqr_client.offline.trust.loops import Loop, Terms
from fleetlqr_client.offline.trust.rivals import Richest

_LAGS, _ROWS_A_TERM = 4, 4
# Steps of a setpoint hide a controller, so it is sought in this share of rows with the least moves.
_CALM = 0.9
# The latest states must explain this share of an input's noise for it to be feedback.
_FEEDBACK = 0.03
# Shares of an input's variance that are its own: a warning below the first, no gain below both.
_LITTLE, _TOO_LITTLE = 0.2, 0.02
# Shares of a state's noise that its own row's input explains: a sign of acting at once, and proof.
_AT_ONCE, _MOSTLY_AT_ONCE = 0.1, 0.5
# An input is planned if it stands still in this share of rows, and leaps by this many deviations.
_STILL, _LEAP = 0.4, 0.5
# Feedback is taken for positive if it makes an offset cost this much more over 2^_DOUBLINGS steps.
_WORSE, _DOUBLINGS = 1.2, 4


class Coupling(NamedTuple):
    finding: str
    fatal: bool


def coupling(recording: Recording, richest: Richest) -> Coupling | None:
    segments, (n, m, _) = excerpt(recording.log.segments), recording.layout
    for lags in range(max(_LAGS, richest.structure.lags + 2), 0, -1):
        layout = Dimensions(n, m, lags)
        z = transitions(segments, lags).regressors
        if len(z) >= max(_ROWS_A_TERM * layout.regressors, rows_in(segments) / 2):
            break
    else:
        return None
    past, inputs = np.hsplit(z, [layout.size])
    moves = np.abs(inputs - past[:, n * (lags + 1) :][:, :m])
    laws = [_law(past, inputs[:, i], moves[:, i], layout) for i in range(m)]
    before, floor = fit_of(past[:, n:], past[:, :n]), _floor(past[:, :n] - past[:, n : 2 * n])
    with_inputs = fit_of(z[:, n:], past[:, :n])
    at_once = explained(before, with_inputs, floor)
    fed_back = np.array([law is not None for law in laws])
    if at_once.max() > _AT_ONCE:
        state = int(at_once.argmax())
        index = int(np.argmax(np.abs(with_inputs.model[0, state, -m:]) * inputs.std(axis=0)))
        mostly = at_once[state] > _MOSTLY_AT_ONCE and np.mean(moves[:, index] == 0) > _STILL
        if _leaps(moves[:, index], inputs[:, index]) and (mostly or not fed_back[index]):
            return _at_once(recording, state, index, with_inputs.model[0], lags)
        fed_back[index] = True
    if not fed_back.any():
        return None
    shares = np.where(fed_back, fit_of(past, inputs).noise[0] / (inputs.var(axis=0) + TINY), np.inf)
    name, share = recording.log.input_names[shares.argmin()], shares.min()
    control = Terms.of(np.array([np.zeros(layout.size) if k is None else k for k in laws]), layout)
    finding = f"the log was taken under feedback: the input {name} follows the states"
    if at_once.max() > _MOSTLY_AT_ONCE:
        finding += " (or it acts on the same row)"
    if _is_positive(richest.terms(richest.fit.model[0]), control, past[:, :n].std(axis=0)):
        cause = "and by the model that made them worse. So the fit shows the controller, or a load"
        return Coupling(f"{finding}, {cause} that is not logged. Add a test signal", True)
    if share < _LITTLE:
        cause = f"with little test signal ({100 * share:.2g}% of its variance). Add a stronger one"
        return Coupling(f"{finding}, {cause}", share < _TOO_LITTLE)
    return None


def _law(past: Array, input_: Array, moves: Array, layout: Dimensions) -> Array | None:
    """The input's gain on the lagged state, if it has one."""
    calm = moves <= np.quantile(moves, _CALM)
    past, input_, floor = past[calm], input_[calm, None], _floor(moves[:, None])
    latest = min(2, layout.lags) * layout.states
    law = fit_of(past, input_)
    found = explained(fit_of(past[:, latest:], input_), law, floor)[0] > _FEEDBACK
    return law.model[0, 0] if found else None


def _floor(moves: Array) -> Array:
    return np.asarray(LINEARITY * np.mean(moves**2, axis=0) + TINY)


def _is_positive(model: Terms, control: Terms, sizes: Array) -> bool:
    Q, R = np.diag(1 / (sizes**2 + TINY)), np.zeros(control.inputs.shape[1:])
    loops = [Loop.of(model, law) for law in (control, None)]
    # The log's controller is known only by how it answers what is new, so the offset is sudden.
    sudden = [loop._replace(offset=np.eye(*loop.offset.shape)) for loop in loops]
    closed, free = (loop.cost(sizes, Q, R, _DOUBLINGS) for loop in sudden)
    return closed > _WORSE * free


def _leaps(moves: Array, input_: Array) -> bool:
    """A controller with coarse counts stands still too, but it moves by little."""
    return bool(moves.any() and np.median(moves[moves > 0]) > _LEAP * input_.std())


def _at_once(recording: Recording, state: int, index: int, model: Array, lags: int) -> Coupling:
    """It is harmless where the next row has most of the effect, as with a late time stamp."""
    log, m = recording.log, recording.layout.inputs
    now, later = model[state, [index - m, index - m * (lags + 1)]]
    fatal = bool(abs(now) > abs(now + later) / 2)
    return Coupling(
        f"the input {log.input_names[index]} acts on {log.state_names[state]} "
        f"{'partly ' * (not fatal)}within the same row ({now:.3g} a unit)"
        + ". If each row has the input that led to it, move that column up a row; or else take "
        "the direct effect off the state" * fatal,
        fatal,
    )
