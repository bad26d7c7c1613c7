"""A learnt gain stays only if it measures better than K0: equation (10) of docs/equations.md."""

from typing import NamedTuple

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, inner
from fleetlqr_client.learning.control import Task
from fleetlqr_client.learning.safety.ledger import BASELINE, EXPLORED, MEMORY, TRIAL, Ledger

# Steps under K0 alone before anything else is tried.
WATCH = 6
# Standard errors by which a gain must beat K0 to be proven; the second once there is any doubt.
_PROOF, _DOUBTFUL_PROOF = 1.0, 1.5
# A confirmed misfit fades by this factor with each plan. A cautious gain hides its signs at once.
_FADING = 0.85
# A gain has failed once it trails K0 by this many standard errors, or the second number under a
# suspect model. That benefit of the doubt has halved once both have had _PATIENCE steps.
_FAILURE, _SUSPECT_FAILURE, _PATIENCE = 3.0, 1.5, 60
# Until a gain is proven, K0 is measured for this share of the other steps; or for the second.
_K0_SHARE, _SUSPECT_K0_SHARE = 0.1, 0.25
# After a failure K0 plays a spell of _PROBATION steps, which doubles with each failure. Then this
# share of the step from K0 is tried, and it grows back after each good spell.
_RETREAT, _PROBATION = 0.4, 12
# Noise alone trips the guard now and then, so a gain is forgiven once after this many good steps.
_RECORD = 100
# A new gain may push this many times as hard as the last one, or as the inputs so far.
_STRIDE = 6.0
# Until it is proven, a doubtful gain may take away this share of K0's feedback.
_UNDONE = 0.1


class _Verdict(NamedTuple):
    proven: Array
    failed: Array
    promoted: Array  # to a bolder step


def review(ledger: Ledger, *, closed: bool) -> Array:
    """Note which gains are proven, and tell for which plants `pass_judgement` would do more."""
    ledger.proven, failed, promoted = _verdict(ledger)
    watching = _needs_baseline(ledger, binding=False, closed=closed)
    return np.asarray(failed | promoted | (watching != ledger.watching))


def pass_judgement(ledger: Ledger, inflation: float, *, binding: bool, closed: bool) -> None:
    """Move the boldness, and say whether to measure K0. A gain that moves starts a new trial."""
    ledger.confirmed = np.maximum(np.minimum(inflation, ledger.misfit), _FADING * ledger.confirmed)
    ledger.misfit = np.maximum(inflation, ledger.confirmed)
    ledger.proven, failed, promoted = _verdict(ledger)
    # A very timid gain cannot be told from K0, and would fail by chance as often as not.
    timidest = _RETREAT / _caution(ledger)
    boldest = np.where(ledger.suspect & ~ledger.proven, _RETREAT, 1)
    moved = ledger.boldness * _RETREAT ** (1.0 * failed - promoted)
    ledger.boldness = np.clip(moved, np.minimum(timidest, ledger.boldness), boldest)
    ledger.failures += failed
    shares = np.ones_like(ledger.steps)
    shares[:, TRIAL] = np.where(failed | ledger.resting, 0, np.where(promoted, 0.5, 1))
    # K0's figure may be the stale one, so it makes room for new measurements.
    shares[:, BASELINE] = np.where(failed, 0.7, 1)
    # A whole stage is too long a rest.
    ledger.served = np.where(failed, -_spell(ledger) * (not binding), ledger.served * ~promoted)
    ledger.watching = _needs_baseline(ledger, binding=binding, closed=closed)
    ledger.fade(shares)


def restrain(ledger: Ledger, target: Array, gram: Array, task: Task) -> None:
    """Lower the boldness where `target` would push far harder than anything the plant has borne,
    or would undo K0's feedback on the word of a model that is in doubt.

    This needs no model, and a young one can be sure of a gain that is absurd. `gram` is Σ z zᵀ.
    """
    size, step, last = target.shape[2], target - task.K0, ledger.target - task.K0

    def product(one: Array, other: Array) -> Array:
        return np.nan_to_num(inner(task.R @ one, other @ gram[:, :size, :size]))

    borne = np.maximum(
        inner(task.R, gram[:, size:, size:]), ledger.boldness**2 * product(last, last)
    )
    most = _STRIDE * np.sqrt((borne + TINY) / (np.abs(product(step, step)) + TINY))
    undone = -product(step, task.K0) / (np.abs(product(task.K0, task.K0)) + TINY)
    undone *= ledger.doubtful & ~ledger.proven
    ledger.boldness = np.min([ledger.boldness, most, _UNDONE / np.maximum(undone, TINY)], axis=0)


def _verdict(ledger: Ledger) -> _Verdict:
    score, suspect = ledger.reading.score, ledger.suspect
    # A proof is withdrawn less readily than it is given.
    proof = np.where(ledger.doubtful, _DOUBTFUL_PROOF, _PROOF) / (1 + 0.5 * ledger.proven)
    proven = score < -proof
    forgiven = proven | ((score < 0) & (ledger.steps[:, TRIAL] > _RECORD))
    doubt = np.where(suspect, _SUSPECT_FAILURE, _FAILURE)
    doubt = doubt / (1 + ledger.steps[:, :EXPLORED].min(axis=1) / _PATIENCE)
    failed = ((score > doubt) | (ledger.trips > forgiven + 0.5)) & ~ledger.resting
    due = (ledger.boldness < 1) & (ledger.served >= _spell(ledger) * _caution(ledger))
    fair = np.where(suspect, proven, score < doubt / 2)
    return _Verdict(proven & ~failed & ~ledger.resting, failed, due & fair & ~failed)


def _spell(ledger: Ledger) -> Array:
    return np.asarray(_PROBATION * 2 ** np.minimum(ledger.failures, 30))


def _caution(ledger: Ledger) -> Array:
    """On a model that does not fit, a step that has failed is likely to fail again."""
    return np.where(ledger.failures > 0, np.maximum(ledger.confirmed, 1) ** 2, 1)


def _needs_baseline(ledger: Ledger, *, binding: bool, closed: bool) -> Array:
    baseline, trial, explored = ledger.steps.T
    # While learning rests, a gain that is ahead is not interrupted.
    usual = np.where(closed and ledger.reading.score < 0, 0, _K0_SHARE)
    # Nor may measuring K0 add more than that share to the cost, where K0 seems far worse.
    own, lead = ledger.reading.plain[:, TRIAL], -np.diff(ledger.reading.settled[:, :EXPLORED])[:, 0]
    usual = usual * np.where(lead > own, own / np.maximum(lead, TINY), 1)
    share = ~ledger.proven * np.where(ledger.doubtful, _SUSPECT_K0_SHARE, usual)
    # A whole stage is too long to spend on more than the first measurement.
    share *= not binding
    # Once begun, a spell under K0 goes on for a while: each switch costs a transient.
    wanted = np.minimum(share * (trial + explored) * (1 + ledger.watching), MEMORY - 1)
    # A gain that has outlived its baseline plays on until it has a cost to compare.
    first = np.isnan(ledger.target[:, 0, 0]) | (trial > 0)
    return np.asarray((baseline < np.maximum(wanted, WATCH * first)) | ledger.resting)
