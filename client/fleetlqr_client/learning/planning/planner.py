"""The rcsi-plus policy: control with the posterior mean, gated, guarded and exploring by need."""

from dataclasses import replace

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import TINY, Array, diagonal, inner
from fleetlqr.maths.regression import Fit
from fleetlqr.protocol.messages import Welcome
from fleetlqr.protocol.schedule import stage_length
from fleetlqr_client.learning.control import Advice, Control, Task
from fleetlqr_client.learning.planning.exploration import blind_dither, planned_dither
from fleetlqr_client.learning.planning.gate import first_safe
from fleetlqr_client.learning.planning.outlook import Outlook
from fleetlqr_client.learning.planning.posterior import Posterior, posterior

# Samples beyond the number of regressors before a plant trusts any model.
_SPARE_SAMPLES = 3
# The guard trips when the cost-to-go is _GUARD + _GUARD_GROWTH · ln²(steps) times its usual level:
# a longer stage has higher peaks by chance, and a false alarm there costs more.
_GUARD = 8.0
_GUARD_GROWTH = 0.45
# Below this `Outlook.risk`, a gain is adopted without the cost of the gate.
_SURE = 1e-3


class PlusPolicy:
    shares_information = True
    explores_in_fallback = True

    def __init__(self, task: Task, welcome: Welcome) -> None:
        self._task = task
        self._ends = welcome.stage_ends

    def revise(self, control: Control, fit: Fit, advice: Advice) -> Control:
        if fit.sums.samples.min() < self._task.dimensions.regressors + _SPARE_SAMPLES:
            return replace(control, dither=_as_told(self._blind_dither(control, fit), advice))
        return self._control_by_posterior(control, fit, advice)

    def _blind_dither(self, control: Control, fit: Fit) -> Array:
        """The level is set once: exploring raises the cost that it is scaled by."""
        started = control.dither.any(axis=(1, 2), keepdims=True)
        return np.where(started, control.dither, blind_dither(fit.sums, self._task))

    def _control_by_posterior(self, control: Control, fit: Fit, advice: Advice) -> Control:
        task = self._task
        belief = posterior(fit, advice.clusters, control.gain)
        outlook = Outlook.of(belief, task)
        # A gain that has tripped the guard is no longer `control.gain`, so it is not tried again.
        gain = np.where(outlook.ok[:, None, None], outlook.K, control.gain)
        sure = outlook.ok & (outlook.risk(belief) < _SURE)
        if advice.stage == len(self._ends) and len(belief.members):
            # A plant that drops the fleet's models after the last stage has explored too little to
            # go by its own, and no stage is left to mend that: it keeps the gain it has played.
            stranded = ~sure & (belief.weights.sum(axis=1) < 0.5)
            gain[stranded], sure[stranded] = control.gain[stranded], True
        unsure = np.flatnonzero(~sure)
        if len(unsure):
            candidates = gain, (gain + task.K0) / 2, control.gain
            gain[unsure] = first_safe(candidates, task.K0, belief, outlook, unsure)

        # The gain that follows the last stage is planned as if for one more step.
        lengths = [
            stage_length(self._ends, s) or 1 for s in range(advice.stage, len(self._ends) + 1)
        ]
        steps, remaining = lengths[0], sum(lengths)
        dither = planned_dither(belief, outlook, fit.sums, task, gain, steps, remaining)
        if not fit.full_rank.all():
            # Information cannot grow by shares from nothing.
            blind = self._blind_dither(control, fit)
            dither = np.where(fit.full_rank[:, None, None], dither, blind)
        dither = _as_told(dither, advice)
        guard = _guard(belief, outlook, fit, dither)
        guard /= _GUARD + _GUARD_GROWTH * np.log(steps) ** 2
        guard[(gain == task.K0).all(axis=(1, 2))] = 0
        return Control(
            gain, dither, guard, belief.mean, np.zeros_like(control.fallen), control.fallbacks
        )


def _as_told(dither: Array, advice: Advice) -> Array:
    told = advice.exploration[:, None, None]
    return np.where(np.isnan(told), dither, told * np.eye(dither.shape[1]))


def _guard(belief: Posterior, outlook: Outlook, fit: Fit, dither: Array) -> Array:
    """The usual cost-to-go is the larger of what the model predicts and what has been seen."""
    states = belief.noise.shape[1]
    pushes = lqr.split(belief.mean)[1] @ dither
    weight = lqr.accumulated(outlook.loop.mT, outlook.P)
    predicted = (diagonal(weight) * belief.noise).sum(axis=1) + inner(weight @ pushes, pushes)
    seen = inner(outlook.P, fit.sums.gram[:, :states, :states]) / fit.sums.samples
    result: Array = outlook.P / (np.maximum(predicted, seen) + TINY)[:, None, None]
    return result
