"""What a log yields, given its cluster: a model, its held-out errors, a verdict and a gain."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import Array
from fleetlqr.protocol.messages import Clusters
from fleetlqr_client.learning.belief.posterior import posterior
from fleetlqr_client.offline.offer import lack_of_excitation, safe_gain
from fleetlqr_client.offline.prediction import held_out_error
from fleetlqr_client.offline.recording import Recording

# Two good models differ by chance on a short tail. So errors within the first ratio count as the
# same, and only one beyond the second costs the log its gain.
_SAME, _FAR_WORSE = 1.05, 1.25


class Errors(NamedTuple):
    """On the held-out rows. None where there are none, or where a prediction overflows."""

    model: float | None
    alone: float | None
    hold: float | None


@dataclass(frozen=True)
class Result:
    recording: Recording
    model: Array  # [A B] for the lagged state
    offset: Array
    errors: Errors
    pooling: str | None  # how the model compares with fitting alone
    gain: Array | None
    no_gain: str | None

    @staticmethod
    def of(recording: Recording, clusters: Clusters) -> "Result":
        """`clusters` have rows for the logged states only."""
        layout, fit = recording.layout, recording.fit
        belief = posterior(fit, clusters, recording.feedback)
        model, own = belief.mean[0], fit.model[0]
        errors = Errors(
            held_out_error(recording, model, recording.offset(model)),
            held_out_error(recording, own, recording.offset(own)),
            held_out_error(recording, np.eye(*own.shape), np.zeros(layout.states)),
        )
        pooling = _pooling(errors) if belief.weights.sum() > 0.01 else "not pooled"
        gain = (
            lack_of_excitation(recording, belief)
            or _poor_prediction(errors)
            or safe_gain(recording, belief)
        )
        offset = np.pad(recording.offset(model), (0, len(layout.copied)))
        verdict = (None, gain) if isinstance(gain, str) else (gain, None)
        return Result(recording, layout.completed(model), offset, errors, pooling, *verdict)

    @property
    def operating_point(self) -> tuple[Array, Array]:
        """The model's equilibrium (s, u) nearest to the log's mean, in standard deviations."""
        size, centre, scale = len(self.model), self.recording.centre, self.recording.deviations
        drift = self.model - np.eye(*self.model.shape)
        rows = np.where(scale[:size] > 0, scale[:size], 1.0)
        missing = -(drift @ centre + self.offset) / rows
        point = centre + scale * np.linalg.lstsq(drift * scale / rows[:, None], missing)[0]
        return point[:size], point[size:]

    def as_dict(self) -> dict[str, Any]:
        """The fields of a client in summary.json that are this log's own."""
        recording, log = self.recording, self.recording.log
        A, B = lqr.split(self.model)
        state, input_ = self.operating_point
        return {
            "rows": recording.rows,
            "fit_rows": recording.fit_rows,
            "error": self.errors.model,
            "error_alone": self.errors.alone,
            "error_hold": self.errors.hold,
            "pooling": self.pooling,
            "beats_hold": _beats_hold(self.errors),
            "no_gain": self.no_gain,
            "state": recording.layout.labels(log.state_names, log.input_names),
            "input": list(log.input_names),
            "A": A.tolist(),
            "B": B.tolist(),
            "offset": self.offset.tolist(),
            "K": None if self.gain is None else self.gain.tolist(),
            "operating_state": None if self.gain is None else state.tolist(),
            "operating_input": None if self.gain is None else input_.tolist(),
        }


def _beats_hold(errors: Errors) -> bool | None:
    if errors.hold is None:
        return None
    return errors.model is not None and errors.model < errors.hold


def _pooling(errors: Errors) -> str | None:
    if errors.hold is None:
        return None
    if _exceeds(errors.alone, errors.model, _SAME, errors.hold):
        return "better"
    return "worse" if _exceeds(errors.model, errors.alone, _SAME, errors.hold) else "same"


def _exceeds(error: float | None, other: float | None, ratio: float, hold: float) -> bool:
    """None is an overflow. On a log without noise, errors far below `hold` are round-off."""
    return other is not None and (error is None or error > ratio * other + 1e-3 * hold)


def _poor_prediction(errors: Errors) -> str | None:
    if errors.hold is None:
        return "no rows are held out to check the model on"
    if not _beats_hold(errors):
        return "the model does not beat holding the last state"
    if _exceeds(errors.model, errors.alone, _FAR_WORSE, errors.hold):
        return "the pooled model predicts far worse than fitting alone; try this log by itself"
    return None
