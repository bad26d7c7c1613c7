"""The rcsi-plus policy: the posterior mean's LQR gain if it is robust, and exploration by need.

It may be bold, since a supervisor bounds whatever it proposes. equations.md gives each step.
Axis 0 counts plants.
"""

from dataclasses import replace

import numpy as np

from fleetlqr.maths.arrays import TINY, Array, diagonal, inner
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr.protocol.messages import Welcome
from fleetlqr.protocol.schedule import SHORTEST_RUN
from fleetlqr_client.learning.design.closed_loop import ClosedLoop
from fleetlqr_client.learning.design.exploration import wanted_dither
from fleetlqr_client.learning.design.nominal import NominalDesign
from fleetlqr_client.learning.design.robustness import first_robust
from fleetlqr_client.learning.estimation.order_selection import ReducedModel
from fleetlqr_client.learning.estimation.posterior import posterior
from fleetlqr_client.learning.estimation.structure import effective_inputs, supported_fit
from fleetlqr_client.learning.policy import Advice, Proposal, Situation, Task

# Samples beyond the number of regressors before a plant has any model.
_SPARE_SAMPLES = 3
# Below this `NominalDesign.risk` no drawn model would fail, so the draws are spared.
_SURE = 1e-3


class PlusPolicy:
    shares_information = True

    def __init__(self, task: Task, welcome: Welcome) -> None:
        self._task, self._standing = task, welcome.standing
        self._start = Proposal.initial(task)
        # A plant goes on after its run, so it never explores for a shorter one than the shortest.
        self._stretch = 1 if welcome.standing else max(1, SHORTEST_RUN / welcome.stage_ends[-1])

    def fit(self, sums: Sums, inflation: float, loaded: Array) -> Fit:
        return supported_fit(sums, self._task.dimensions, inflation, loaded, self._task.tuning)

    def revise(self, last: Proposal, fit: Fit, advice: Advice, situation: Situation) -> Proposal:
        task, dimensions = self._task, self._task.dimensions
        if fit.sums.samples.min() < dimensions.regressors + _SPARE_SAMPLES:
            dither = _blind(task, situation)
            return replace(last, dither=self._issued(dither, advice, situation))

        baseline = _feedback(fit, task) if situation.own_baseline else self._start.gain
        played = np.where(last.learnt[:, None, None], last.gain, baseline)
        every_input = np.pad(played, ((0, 0), (0, task.disturbances), (0, 0)))
        belief = posterior(fit, advice.clusters, every_input, task.tuning)
        model = ReducedModel(belief, task, dimensions.lags_of(last.gain))
        nominal = NominalDesign.of(model.belief, model.Q, task.R)
        baseline, played = baseline[:, :, model.past], played[:, :, model.past]

        gain = self._robust_gain(model, nominal, played, last.learnt)
        # A gain that has measured better than the baseline needs no model's word.
        keep = last.learnt & (situation.ahead | (situation.remaining == 0))
        # A plant that drops the fleet's models has explored too little to go by its own. It keeps
        # its gain for one more plan, in which it explores as one that is alone.
        pooled = belief.weights.sum(axis=1) >= 1 / 2
        gain[keep & last.pooled & ~pooled] = np.nan
        learnt = ~np.isnan(gain[:, 0, 0]) | keep
        gain = np.where(np.isnan(gain), np.where(keep[:, None, None], played, baseline), gain)
        optimal = learnt & nominal.ok & (gain == model.trimmed(nominal.K)).all(axis=(1, 2))

        loop = ClosedLoop.of(gain, model, task.R, fit)
        dither = self._exploration(model, nominal, loop, fit, (learnt, optimal), situation)
        chosen = learnt[:, None, None]
        return replace(
            last,
            gain=np.where(chosen, model.widened(gain), self._start.gain),
            aim=np.where(chosen, loop.steady_state(model, task, fit), self._start.aim),
            dither=self._issued(dither, advice, situation),
            estimate=model.estimate,
            learnt=learnt,
            optimal=optimal,
            pooled=pooled,
        )

    def _robust_gain(
        self, model: ReducedModel, nominal: NominalDesign, played: Array, learnt: Array
    ) -> Array:
        """Equation (7): the best gain, one half way there, or the last; NaN if none is robust."""
        belief, tuning = model.belief, self._task.tuning
        effective = effective_inputs(belief, model.layout, tuning)
        usable = nominal.ok & effective.any(axis=1)
        last = np.where(learnt[:, None, None], played, np.nan)
        gain: Array = np.where(usable[:, None, None], model.trimmed(nominal.K), last)
        sure = usable & (nominal.risk(belief) < _SURE)
        if len(unsure := np.flatnonzero(~sure)):
            candidates, states = (gain, (gain + played) / 2, last), model.layout.states
            gain[unsure] = first_robust(candidates, belief, nominal, states, unsure, tuning)
        return gain

    def _exploration(
        self,
        model: ReducedModel,
        nominal: NominalDesign,
        loop: ClosedLoop,
        fit: Fit,
        found: tuple[Array, Array],
        situation: Situation,
    ) -> Array:
        """Equation (10): what the future repays, as far as the baseline's cost leaves room."""
        tuning, belief, (learnt, optimal) = self._task.tuning, model.belief, found
        ahead = situation.remaining * self._stretch
        future = ahead, ahead
        if self._standing:
            future = tuning.foresight * ahead, max(ahead, tuning.successors)
        gram, steps = model.of_regressors(fit.sums.gram), situation.steps
        wanted = wanted_dither(
            belief, nominal, gram, fit.inflation, loop.gain, ~optimal, steps, future, tuning
        )
        measured = situation.baseline_cost
        savings = tuning.exploration_savings * (measured - loop.cost) * learnt
        inputs = model.kept[model.layout.size :]
        # The inputs' energy beyond what the state explains is that of all dither so far.
        energy = fit.inflation * np.linalg.inv(fit.covariance[:, inputs[:, None], inputs])
        budget = tuning.budget * ahead * measured / fit.inflation
        left = (budget - inner(loop.price, energy)) / (2 * steps)
        most = np.maximum(left, savings)
        most = np.clip(most, 0, tuning.exploration_price * np.minimum(measured, loop.cost))
        price = inner(loop.price, wanted @ wanted.mT)
        dither = wanted * np.sqrt(np.minimum(most / (price + TINY), 1))[:, None, None]
        blind = (left > 0)[:, None, None] / fit.inflation**0.5 * _blind(self._task, situation)
        weaker = inner(self._task.R @ dither, dither) < inner(self._task.R @ blind, blind)
        weaker &= ~effective_inputs(belief, model.layout, tuning).all(axis=1)
        return np.asarray(np.where((weaker & ~optimal)[:, None, None], blind, dither))

    def _issued(self, dither: Array, advice: Advice, situation: Situation) -> Array:
        """The server's level, if it names one. Two standard deviations fit within `max_dither`."""
        told = advice.exploration[:, None, None]
        if not advice.binding:
            told = np.minimum(
                told, np.sqrt(diagonal(dither @ dither.mT).min(axis=1))[:, None, None]
            )
        dither = np.where(np.isnan(told), dither, told * np.eye(dither.shape[1]))
        deviations = np.sqrt(diagonal(dither @ dither.mT))
        shares = np.minimum(1, self._task.max_dither / (2 * deviations + TINY))
        result: Array = dither * shares[:, :, None] * (situation.remaining > 0)
        return result


def _blind(task: Task, situation: Situation) -> Array:
    """A plant is known to bear what its baseline does to it."""
    least = task.tuning.least_effort**0.5 * situation.baseline_cost
    effort = task.tuning.blind * np.maximum(situation.baseline_effort, least) / len(task.R)
    result: Array = np.sqrt(effort)[:, None, None] * np.linalg.inv(np.linalg.cholesky(task.R)).T
    return result


def _feedback(fit: Fit, task: Task) -> Array:
    """The gain that best explains the inputs so far, to stand for the user's own controller."""
    size = task.dimensions.size
    entries = np.r_[: size + len(task.R), -1]
    return Fit(Sums(fit.sums.moments[:, entries[:, None], entries], size), constant=True).model
