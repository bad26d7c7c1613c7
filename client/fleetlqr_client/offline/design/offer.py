"""The law that a log supports: the boldest LQR gain within the bound on its model's error."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import Array
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr_client.offline.coupling import coupling, lack_of_excitation
from fleetlqr_client.offline.design.fitting import Samples, identified
from fleetlqr_client.offline.design.model import Model, places_in
from fleetlqr_client.offline.design.robustness import Bound
from fleetlqr_client.offline.law import Law
from fleetlqr_client.offline.recording import Recording
from fleetlqr_client.offline.transitions import Segments, between

_RAISES = 3.0 ** np.arange(16)  # the factors on R that are tried
# An input's effect must be known to within this share at some frequency.
_KNOWN = 0.7
# A gentler gain must save this share of the cost of no feedback. No gain may add more to it.
_SLIGHT = 0.02
# Held-out rows are predicted with this memory: some ten steps, the time that a loop takes.
_MEMORY = 0.9
# Dead zones are sought at these shares of an input's size, and must cut the errors by so much.
_WIDTHS, _BENT = np.linspace(0.02, 0.7, 18), 0.3
_LONGEST_HISTORY = 300


class Offer:
    """It depends on the log alone. Inside, columns count standard deviations from their means."""

    def __init__(self, recording: Recording) -> None:
        self.recording, log = recording, recording.log
        self.n, self.m = n, m = len(recording.Q), len(recording.R)
        table = np.concatenate([np.hstack(segment) for segment in log.segments])
        self.centre, self.scale = table.mean(axis=0), table.std(axis=0)
        self.limits = np.array([table.min(axis=0), table.max(axis=0)])[:, n : n + m]
        self.weights = block_diag(recording.Q, recording.R) * np.outer(*[self.scale[: n + m]] * 2)
        self.model: Model | None = None
        self.gain: Array | None = None
        self.note: str | None = None
        self.findings: list[str] = []
        self.no_gain = lack_of_excitation(recording) or self._designed()

    def _designed(self) -> str | None:
        n, recording = self.n, self.recording
        tables = [(np.hstack(part) - self.centre) / self.scale for part in recording.log.segments]
        self.segments: Segments = [(table[:, :n], table[:, n:]) for table in tables]
        self.fed_back, finding, fatal = coupling(recording)
        self.findings += [finding] if finding else []
        fit = identified(self.segments, recording.stride, fed_back=self.fed_back)
        if fit and not fatal:
            self.slope = min(self._without_dead_zone(fit[1], index) for index in range(self.m))
            if self.slope < 1:
                fit = identified(self.segments, recording.stride, fed_back=self.fed_back)
        if fit is None:
            return finding or "the log has too few unbroken rows for a law at this period"
        self.model, self.bound = model, bound = fit[1], Bound.of(*fit, self.m)
        if fatal:
            return finding
        if why := self._poor_prediction(model):
            return why
        for name, known in zip(recording.log.input_names, bound.relative[0].T, strict=False):
            if known.min() > _KNOWN:
                return f"the effect of the input {name} cannot be told from noise"
        if len(model.delayed) > _LONGEST_HISTORY:
            return f"the dead time is over {_LONGEST_HISTORY} steps; raise --control-period"
        self.gain, raised = self.boldest(*model.state_space(), bound)
        if self.gain is None:
            return "the model is so uncertain that no useful gain is sure to be stable"
        if raised > 1:
            self.note = f"the log vouches only for a gentler gain, with R {raised:g} times as large"
        return None

    def boldest(
        self, model: Array, layout: Dimensions, kept: Array, bound: Bound
    ) -> tuple[Array | None, float]:
        """Taps of the LQR gain for this [A B], and the least factor on R with which they hold."""
        n, m, size = self.n, self.m, len(model)
        Q, R = np.pad(self.weights[:n, :n], (0, size - n)), self.weights[n:, n:]
        for raised in _RAISES:
            design = lqr.design(model[None, :, : size + m], Q, raised * R)
            K = np.zeros((m, layout.regressors))
            K[:, kept[:size]] = design.K[0]
            gain = K[:, places_in(layout)].swapaxes(0, 1)
            if design.ok[0] and all(bound.holds(gain, factor) for factor in {1.0, self.slope}):
                cost, free = (bound.cost(taps, self.weights) for taps in (gain, 0 * gain))
                if cost < free * (1 + (_SLIGHT if raised == 1 else -_SLIGHT)):
                    return gain, raised
        return None, np.inf

    def lagged_gain(self, model: Array) -> tuple[Array | None, float]:
        """K for [A B] at the log's own period, in its units, by the same test as the law."""
        layout = self.recording.layout
        if self.model is None or self.gain is None or self.m < layout.inputs:
            return None, 1.0
        scale, bound = self._scale_of(layout), self.bound.faster(self.model.stride)
        model = model * scale / scale[: layout.size, None]
        gain, raised = self.boldest(model, layout, np.arange(len(scale)), bound)
        if gain is None:
            return None, raised
        K = np.hstack(list(gain))[:, np.argsort(places_in(layout).ravel())]
        return (K * self.scale[self.n :, None] / scale)[:, : layout.size], raised

    def _scale_of(self, layout: Dimensions) -> Array:
        """For each regressor, the deviation of the column that it comes from."""
        scale = np.zeros(layout.regressors)
        scale[places_in(layout)] = self.scale
        return scale

    def _poor_prediction(self, model: Model) -> str | None:
        """Fitted again without the held-out rows, the model must predict them."""
        start, end = self.recording.fit_rows, self.recording.end
        if not len(self.recording.held_out):
            return "no rows are held out to check the model on"
        parts = between(self.segments, 0, start), between(self.segments, start, end)
        fitted, held = (
            Samples(p or self.segments, model.stride, model.delays.max()) for p in parts
        )
        if self.recording.on_fitted or not (fitted.count and held.count):
            fitted = held = Samples(self.segments, model.stride)
        memory = 0 if self.fed_back else _MEMORY
        model = fitted.refined(model, memory)[0]
        still = np.eye(*model.taps.shape[1:]) * (np.arange(len(model.taps)) == 0)[:, None, None]
        hold = replace(model, taps=still, offset=0 * model.offset)
        memory /= max(1, np.abs(model.poles).max())
        ours, holding = (np.linalg.norm(held.errors(one, memory, 0)[0]) for one in (model, hold))
        return None if ours < holding else "the model does not beat holding the last state"

    def _without_dead_zone(self, model: Model, index: int) -> float:
        """Take any dead zone off an input, and give the share of its effect that is left."""
        # On a ramp a dead zone passes for a dead time, so each width is tried without one too.
        column, unit = self.n + index, np.arange(len(model.delays)) == index
        zero, scale = -self.centre[column] / self.scale[column], self.scale[column]
        inputs = np.concatenate([u[:, index] for _, u in self.segments]) - zero

        def bent(width: float) -> Segments:
            return [(y, u - unit * np.clip(u - zero, -width, width)) for y, u in self.segments]

        def misfit(width: float) -> float:
            samples, depth = Samples(bent(width), model.stride), len(model.taps)
            return min(samples.start(depth, late * model.delays, 0.7)[0] for late in (0, 1))

        widths = [0, *(w for w in _WIDTHS * np.abs(inputs).max() if w > np.abs(inputs).min())]
        scores = np.array([misfit(width) for width in widths])
        if scores.min() > scores[0] + np.log(1 - _BENT) / self.n:
            return 1.0
        width = widths[scores.argmin()]
        self.segments = bent(width)
        self.findings.append(
            f"the input {self.recording.log.input_names[index]} does less near zero, as with a "
            f"dead zone of {width * scale:.2g}; take that off the logged input, and add it to the "
            "one that you apply"
        )
        return float(np.polyfit(inputs, inputs - np.clip(inputs, -width, width), 1)[0])

    def as_dict(self) -> dict[str, Any]:
        margins = None if self.gain is None else self.bound.margins(self.gain)
        return {
            "no_gain": self.no_gain,
            "law": None if self.gain is None else self.model and self._law(self.model, self.gain),
            "design": self.model and self._design(self.model),
            "gain_margin": margins and list(margins[:2]),
            "delay_margin": margins and margins[2],
        }

    def _design(self, model: Model) -> dict[str, Any]:
        n, period, (matrix, layout, kept) = self.n, self.recording.log.period, model.state_space()
        scale, balance = self._scale_of(layout), model.equation(np.zeros(1))[0].real
        A, B = lqr.split(matrix * scale[kept[: len(matrix)], None] / scale[kept])
        steady = np.linalg.lstsq(balance[:, :n], -balance[:, n:])[0]
        return {
            "period": period and period * model.stride,
            "A": A.tolist(),
            "B": B.tolist(),
            "C": np.eye(n, len(A)).tolist(),
            "time_constants": (model.time_constants * (period or 1)).tolist(),
            "dead_time": (model.delays * (period or 1)).tolist(),
            "steady_gain": (steady * self.scale[:n, None] / self.scale[n:]).tolist(),
            "note": self.note,
        }

    def _law(self, model: Model, gain: Array) -> dict[str, Any]:
        n, m, log, width = self.n, self.m, self.recording.log, self.n + self.m
        balance = model.equation(np.zeros(1))[0].real
        point = self.centre + self.scale * np.linalg.lstsq(balance, model.offset)[0]
        # The steady-state target: the equilibrium [y; u] nearest to r under Q, for each r and d.
        Q, own = self.weights[:n, :n] / np.trace(self.weights[:n, :n] + 1e-300), balance[:, :width]
        system = np.block([[block_diag(Q, np.zeros((m, m))), own.T], [own, np.zeros((n, n))]])
        sides = block_diag(np.vstack([Q, np.zeros((m, n))]), -balance[:, width:])
        target = np.linalg.lstsq(system, sides, rcond=1e-14)[0][:width]
        forward, gain = target[n:] - gain.sum(axis=0)[:, :width] @ target, gain.copy()
        gain[0, :, width:] += forward[:, n:] - gain.sum(axis=0)[:, width:]
        units = self.scale[n:width, None] / self.scale
        measured, inputs, disturbances = np.dsplit(gain * units, [n, width])
        operating_state, operating_input, operating_disturbance = np.split(point, [n, width])
        return Law(
            log.period and log.period * model.stride,
            log.state_names,
            log.input_names[:m],
            log.input_names[m:],
            operating_state,
            operating_input,
            operating_disturbance,
            measured,
            inputs[1:],
            disturbances,
            forward[:, :n] * units[:, :n],
            self.limits,
        ).as_dict()
