"""The paper's adaptive control (its Algorithm 1), as each client plays it. Axis 0 counts plants."""

import math
from dataclasses import replace

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import Array
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr.protocol.messages import Welcome
from fleetlqr_client.learning.control import Advice, Control, Span, Task
from fleetlqr_client.learning.safety.ledger import BASELINE, TRIAL, Ledger


class PaperPolicy:
    """Certainty equivalence on the cluster's model, with a fallback that never ends."""

    shares_information = False
    sceptical = False

    def __init__(self, task: Task, welcome: Welcome) -> None:
        self._task = task
        self._gain_bound = welcome.gain_bound
        log_horizon = math.log(max(welcome.stage_ends[-1], 3))
        self._guard = np.eye(len(task.Q)) / (welcome.state_bound**2 * log_horizon)

    def fit(self, sums: Sums, inflation: float, loaded: Array) -> Fit:
        return Fit(sums)

    def objects(self, ledger: Ledger, *, closed: bool) -> bool:
        return False

    def revise(
        self, control: Control, fit: Fit, ledger: Ledger, advice: Advice, span: Span
    ) -> Control:
        task, models = self._task, advice.clusters.models
        gain, estimate = control.gain, control.estimate
        too_large = np.zeros_like(control.fallen)
        if advice.stage > 0 and len(models):
            nearest = fit.residuals(models).argmin(axis=1)
            cluster = np.where(advice.cluster < 0, nearest, advice.cluster)
            designs = lqr.design(models, task.Q, task.R)
            # A plant whose data leaves a direction untouched cannot tell which cluster is its own.
            adopt = designs.ok[cluster] & fit.full_rank
            gain = np.where(adopt[:, None, None], designs.K[cluster], gain)
            estimate = models[cluster]
            too_large = adopt & (np.linalg.norm(gain, ord=2, axis=(1, 2)) >= self._gain_bound)
        return replace(
            control,
            gain=gain,
            dither=np.nan_to_num(advice.exploration)[:, None, None] * np.eye(len(task.R)),
            guard=np.broadcast_to(self._guard, control.guard.shape),
            estimate=estimate,
            account=np.where((gain != task.K0).any(axis=(1, 2)), TRIAL, BASELINE),
            fallbacks=control.fallbacks + (too_large & ~control.fallen),
        ).fall_back(control.fallen | too_large, task.K0)


class ReplPolicy(PaperPolicy):
    """The paper's control, for a server that needs the Gram matrix to fit a shared basis."""

    shares_information = True
