"""The rcsi-plus policy: control with the posterior mean, gated, on trial, guarded and exploring
by need. docs/equations.md gives each step. Axis 0 counts plants."""

from dataclasses import replace

import numpy as np

from fleetlqr.maths.arrays import Array, diagonal, inner
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr.protocol.messages import Welcome
from fleetlqr.protocol.schedule import SHORTEST_RUN
from fleetlqr_client.learning.belief.posterior import posterior
from fleetlqr_client.learning.belief.shortening import Shortening
from fleetlqr_client.learning.belief.structure import supported_fit
from fleetlqr_client.learning.control import Advice, Control, Span, Task
from fleetlqr_client.learning.planning.exploration import Future, wanted_dither
from fleetlqr_client.learning.planning.outlook import Outlook
from fleetlqr_client.learning.planning.prospect import Prospect
from fleetlqr_client.learning.planning.target import choose_target
from fleetlqr_client.learning.safety import allowance, threshold, trial
from fleetlqr_client.learning.safety.ledger import BASELINE, EXPLORED, TRIAL, Ledger
from fleetlqr_client.learning.safety.yardstick import yardstick

# Samples beyond the number of regressors before a plant trusts any model.
_SPARE_SAMPLES = 3


class PlusPolicy:
    shares_information = True
    sceptical = True

    def __init__(self, task: Task, welcome: Welcome) -> None:
        self._task, self._dimensions = task, task.dimensions
        # The budget for exploring is never that of a shorter run than the shortest. Nor is the
        # need of a real plant, which goes on after the run.
        self._stretch = 1 if welcome.standing else max(1, SHORTEST_RUN / welcome.stage_ends[-1])
        self._standing = welcome.standing
        self._start = Control.initial(task)

    def fit(self, sums: Sums, inflation: float, loaded: Array) -> Fit:
        return supported_fit(sums, self._dimensions, inflation, loaded)

    def objects(self, ledger: Ledger, *, closed: bool) -> bool:
        return bool(trial.review(ledger, closed=closed).any())

    def revise(
        self, control: Control, fit: Fit, ledger: Ledger, advice: Advice, span: Span
    ) -> Control:
        if fit.sums.samples.min() < self._dimensions.regressors + _SPARE_SAMPLES:
            return self._without_model(control, ledger, advice, span)
        return self._with_model(control, fit, ledger, advice, span)

    def _without_model(
        self, control: Control, ledger: Ledger, advice: Advice, span: Span
    ) -> Control:
        ledger.watching = ledger.steps[:, BASELINE] < trial.WATCH
        # The level and its guard are set once: exploring raises the cost that they go by.
        started = control.dither.any(axis=(1, 2), keepdims=True)
        blind = np.where(started, control.dither, allowance.blind_dither(ledger, self._task))
        dither = self._issued(blind, ledger, advice, span)
        task = self._task.lagged(self._task.lags)
        guard = threshold.blind_guard(
            task.Q + task.K0.mT @ task.R @ task.K0, ledger, span.unwatched
        )
        guard = np.where(started, control.guard, guard)
        # A level that binds is the user's own choice, and its cost is no cause for alarm.
        guard[~np.isnan(advice.exploration) & advice.binding] = 0
        return replace(self._start, dither=dither, guard=guard, fallbacks=control.fallbacks)

    def _with_model(
        self, control: Control, fit: Fit, ledger: Ledger, advice: Advice, span: Span
    ) -> Control:
        dimensions = self._dimensions
        trial.pass_judgement(ledger, fit.inflation, binding=advice.binding, closed=span.closed)
        ledger.loaded = fit.constant.copy()
        belief = posterior(fit, advice.clusters, control.gain)
        short = Shortening(belief, fit.sums, dimensions, dimensions.lags_of(ledger.target))
        belief, task = short.belief, self._task.lagged(short.layout.lags)
        outlook = Outlook.of(belief, task)

        untried = allowance.untried(fit, task)
        target, refused, ledger.pooled = choose_target(
            short, outlook, task, fit, untried, ledger, span
        )
        wide = short.widened(target)
        if not advice.binding:
            trial.restrain(ledger, wide, fit.sums.gram, self._task.lagged(dimensions.lags))
        ledger.aim_at(wide)
        learnt = ~np.isnan(target[:, 0, 0]) & ~ledger.watching
        step = ledger.boldness[:, None, None] * (target - task.K0)
        gain = np.where(learnt[:, None, None], task.K0 + step, task.K0)
        prospect = under_K0 = Prospect.of(task.K0, belief, task, fit.sums.samples)
        if learnt.any():
            prospect = Prospect.of(gain, belief, task, fit.sums.samples)
        # A gain part of the way between two good ones need not be good itself.
        if (spoilt := learnt & (ledger.boldness < 1) & (prospect.cost > under_K0.cost)).any():
            learnt, gain = learnt & ~spoilt, np.where(spoilt[:, None, None], task.K0, gain)
            prospect = Prospect.of(gain, belief, task, fit.sums.samples)
        aim = prospect.aim(short, task, fit, ledger.boldness)
        aim = dimensions.at_rest(aim[:, : dimensions.states], aim[:, -dimensions.inputs :])
        ledger.yardstick = yardstick(short, task, fit, under_K0, prospect, aim, dimensions)

        allowance.take_stock(ledger)
        dither, blind = np.zeros_like(control.dither), allowance.blind_dither(ledger, self._task)
        if _may_explore(ledger, span).any():
            gram = short.of_regressors(fit.sums.gram)
            budgeted = replace(span, remaining=round(span.remaining * self._stretch))
            ahead = (span if advice.binding else budgeted).remaining
            future = Future.without_horizon(ahead) if self._standing else Future(ahead, ahead)
            dither = wanted_dither(
                belief, outlook, gram, fit.inflation, gain, refused, span.steps, future
            )
            dither = _as_told(dither, advice)
            dither = allowance.affordable(dither, belief, prospect, ledger, budgeted)
            dither = np.where(untried[:, None, None], blind, dither)
            dither = allowance.within_room(dither, belief, prospect, self._task)
        dither = self._issued(dither, ledger, advice, span)
        # A suspect model cannot say what share of a step's cost is the dither's.
        faint = inner(task.R @ dither, dither) <= inner(task.R @ blind, blind) * ~ledger.suspect

        # Under a load, K0 rests off the setpoint, and its guard is centred there.
        baseline = Sums(ledger.moments[:, BASELINE], dimensions.regressors)
        mean = baseline.mean * fit.constant[:, None]
        seen = baseline.moved(-mean).gram[:, short.past[:, None], short.past]
        guard = threshold.guard(belief, prospect, dither, seen, ledger, span.unwatched)
        own_aim, state = self._start.aim.copy(), mean[:, : dimensions.states, None]
        own_aim[:, :, -1:] = dimensions.at_rest(state, self._task.K0 @ state)
        return Control(
            gain=short.widened(gain),
            aim=np.where(learnt[:, None, None], aim, own_aim),
            dither=dither,
            guard=short.widened(short.widened(guard).mT),
            recovery=prospect.radius,
            estimate=short.estimate,
            noise=np.sqrt(fit.noise),
            account=np.where(learnt, TRIAL, np.where(faint, BASELINE, EXPLORED)),
            fallen=np.zeros_like(control.fallen),
            fallbacks=control.fallbacks,
        )

    def _issued(self, safe: Array, ledger: Ledger, advice: Advice, span: Span) -> Array:
        """The dither to play. A level from the server goes beyond the safe one only if it binds."""
        safe = safe * _may_explore(ledger, span)[:, None, None]
        if not advice.binding:
            most = np.sqrt(diagonal(safe @ safe.mT).min(axis=1))
            advice = replace(advice, exploration=np.minimum(advice.exploration, most))
        return allowance.within_bounds(_as_told(safe, advice), self._task)


def _may_explore(ledger: Ledger, span: Span) -> Array:
    return np.asarray(~ledger.watching & (span.remaining > 0))


def _as_told(dither: Array, advice: Advice) -> Array:
    told = advice.exploration[:, None, None]
    return np.where(np.isnan(told), dither, told * np.eye(dither.shape[1]))
