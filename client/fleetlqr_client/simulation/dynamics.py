"""Simulated linear plants, played under a learner's proposal. Axis 0 counts plants.

Until something happens the closed loop is linear, and `scan` solves many steps at once. They are
cut where the supervisor would act, and where its bound binds they are played one by one.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import Array
from fleetlqr.maths.regression import Sums
from fleetlqr_client.learning.algorithm1 import PaperPolicy
from fleetlqr_client.learning.learner import Learner
from fleetlqr_client.simulation.scan import scan
from fleetlqr_client.supervision.assessment import Offer
from fleetlqr_client.supervision.stacked import StackedSupervisor, bounded, first
from fleetlqr_client.supervision.trials import Trials

# Numbers drawn at a time. It bounds memory whatever the horizon, and keeps the work in cache.
_CHUNK = 2**17
# Steps that are played one by one at a time.
_FEW = 24


class _Law(NamedTuple):
    """u = K0 x + the correction gain · x + push, which is bounded by `limit`."""

    K0: Array
    gain: Array
    push: Array  # by step: the test signal and the steady input
    limit: Array
    weights: Array


class Plants:
    """x' = A x + B u + noise · w, from x = 0.

    Each step takes one standard normal per input and then one per state from the plant's own
    stream, explored or not, so that every method meets the same noise.
    """

    def __init__(self, models: Array, noise: Array, rngs: Sequence[np.random.Generator]) -> None:
        self._models, self._noise = models, noise
        self.rngs = rngs
        self.state: Array = np.zeros(models.shape[:2])
        self.before = self.state.copy()  # the state one step earlier

    def play(self, learner: Learner, trials: Sequence[Trials], steps: int) -> None:
        """Advance every plant, and give the learner the transitions.

        Under the paper's method the `trials` are left alone, and only its bound is checked.
        """
        task, proposal, (plants, _, regressors) = learner.task, learner.proposal, self._models.shape
        totals, left = Sums.empty(plants, task.dimensions), np.full(plants, steps)
        unused = [np.zeros((0, regressors))] * plants  # draws for steps that were cut off
        supervisor = None
        if not isinstance(learner.policy, PaperPolicy):
            kinds = np.transpose([proposal.learnt, proposal.dither.any(axis=(1, 2))]).tolist()
            supervisor = StackedSupervisor(task.Q, task.R, trials, [Offer(*own) for own in kinds])
        while len(active := np.flatnonzero(left)):
            lengths = np.minimum(left, max(_CHUNK // regressors, 1))
            if supervisor is not None:
                parts = supervisor.of(active).observe(self.state[active])
                lengths[active] = np.minimum(lengths[active], parts)
            for group in _alike(lengths, _CHUNK // regressors):
                draws = np.zeros((len(group), lengths[group[0]], regressors))
                for row, plant in zip(draws, group.tolist(), strict=True):
                    kept = unused[plant][: lengths[plant]]
                    row[: len(kept)] = kept
                    self.rngs[plant].standard_normal(out=row[len(kept) : lengths[plant]])
                own = supervisor and supervisor.of(group)
                counts = self._advance(learner, own, group, draws, lengths[group], totals)
                for row, plant, count in zip(draws, group.tolist(), counts.tolist(), strict=True):
                    if count < (length := lengths[plant]) or len(unused[plant]):
                        unused[plant] = np.concatenate([row[count:length], unused[plant][length:]])
                left[group] -= counts
        learner.learn(totals)

    def _advance(
        self,
        learner: Learner,
        supervisor: StackedSupervisor | None,
        group: Array,
        draws: Array,
        lengths: Array,
        totals: Sums,
    ) -> Array:
        """Play up to `lengths` steps, and tell how many stand."""
        _, states, regressors = self._models.shape
        law = _law(learner, supervisor, group, draws[:, :, : regressors - states].mT)
        noise = draws[:, :, regressors - states :] * self._noise
        with np.errstate(all="ignore"):
            rows, sizes, lengths = self._path(group, law, noise, lengths)
            x, u = rows[:, :states], rows[:, states:regressors]
            if supervisor is not None:
                path = np.concatenate([self.before[group, :, None], x], axis=2)
                counts = supervisor.follow(path, u, sizes, lengths)
            else:
                assert isinstance(learner.policy, PaperPolicy)
                past = learner.policy.state_too_large(np.einsum("pxs,pxs->ps", x, x))
                counts = np.minimum(lengths, first(past & ~learner.proposal.aborted[group, None]))
                learner.abort(np.isin(np.arange(len(self.state)), group[counts < lengths]))
        for row, count in zip(rows, counts.tolist(), strict=True):
            row[:, count:] = 0
        # NumPy gives a aᵀ to a BLAS routine that is slower on few rows, so the row of ones waits.
        moments = rows[:, :-1] @ rows.mT
        if not np.isfinite(moments).all():
            raise OverflowError("the state of a simulated plant overflowed")
        totals.moments[group, :-1] += moments
        totals.moments[group, -1] += np.column_stack([moments[:, :, -1], counts])
        moved = np.flatnonzero(counts)
        self.before[group[moved]] = x[moved, :, counts[moved] - 1]
        self.state[group[moved]] = rows[moved, regressors:-1, counts[moved] - 1]
        return np.asarray(counts)

    def _path(self, group: Array, law: _Law, noise: Array, lengths: Array) -> tuple[Array, ...]:
        """[x; u; x'; 1] with steps last, the corrections' sizes, and how many steps are right."""
        plants, steps, states = noise.shape
        models, regressors = self._models[group], self._models.shape[2]
        rows = np.empty((plants, regressors + states + 1, steps))
        rows[:, -1] = 1
        x, u, following = rows[:, :states], rows[:, states:regressors], rows[:, regressors:-1]
        loop = lqr.closed_loop(models, law.K0 + law.gain)
        drive = noise + law.push.mT @ lqr.split(models)[1].mT.copy()
        drive[:, 0] += np.vecdot(loop, self.state[group, None])
        following[...] = scan(loop, drive).mT
        x[:, :, 0], x[:, :, 1:] = self.state[group], following[:, :, :-1]
        corrections = law.gain @ x + law.push
        np.add(law.K0 @ x, corrections, out=u)
        sizes = np.abs(corrections * law.weights[:, None]).max(axis=1)
        # An overflow late in the scan also spoils the steps before it, and so counts as binding.
        linear = first(~(sizes < law.limit[:, None]))
        if len(soon := np.flatnonzero(linear < np.minimum(lengths, _FEW))):
            few, state, limit = min(lengths[soon].max(), _FEW), x[soon, :, 0], law.limit[soon]
            K0, gain, models, part = law.K0[soon], law.gain[soon], models[soon], rows[soon, :, :few]
            for step in range(few):
                proposal = np.vecdot(gain, state[:, None]) + law.push[soon, :, step]
                correction, sizes[soon, step] = bounded(proposal, law.weights, limit)
                z = np.concatenate([state, np.vecdot(K0, state[:, None]) + correction], axis=1)
                state = np.vecdot(models, z[:, None]) + noise[soon, step]
                part[:, :regressors, step], part[:, regressors:-1, step] = z, state
            rows[soon, :, :few], linear[soon] = part, few
        return rows, sizes, np.minimum(lengths, linear)


def _law(
    learner: Learner, supervisor: StackedSupervisor | None, group: Array, draws: Array
) -> _Law:
    proposal, K0, states = learner.proposal, learner.task.K0[group], len(learner.task.Q)
    shares, limit = np.ones(len(group)), np.full(len(group), np.inf)
    if supervisor is not None:
        bounds = [
            (t.authority.share, t.limit) if t.correcting else (0, np.inf) for t in supervisor.plants
        ]
        shares, limit = np.transpose(bounds)
    shares, gain, rest = shares[:, None, None], proposal.gain[group], proposal.aim[group, :, -1:]
    push = ((shares > 0) * proposal.dither[group]) @ draws
    push += shares * (rest[:, states:] - gain @ rest[:, :states])
    return _Law(K0, shares * (gain - K0), push, limit, np.sqrt(learner.task.R.diagonal()))


def _alike(lengths: Array, most: int) -> Iterator[Array]:
    """Groups of plants, longest first, that are played together without wasting much."""
    order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
    while len(order):
        longest = lengths[order[0]]
        alike = np.count_nonzero(2 * lengths[order] + 4 * _FEW > longest)
        count = min(alike, max(most // longest, 1))
        yield order[:count]
        order = order[count:]
