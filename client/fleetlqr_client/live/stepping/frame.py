"""The user's coordinates and limits, around the operating point that the learner works at."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fleetlqr.errors import InputError
from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import Array, checked
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol import limits
from fleetlqr_client.learning.control import Task

# Its square, summed over any run, stays within what a server accepts.
_LARGEST = 1e20

Limits: TypeAlias = tuple[ArrayLike, ArrayLike]


@dataclass(frozen=True)
class Frame:
    state: Array
    input: Array
    input_limits: tuple[Array, Array] | None  # in the user's coordinates
    state_limits: tuple[Array, Array] | None  # about the operating point
    max_dither: Array | None

    def setpoint(self, given: ArrayLike) -> Array:
        setpoint = vector("setpoint", given, len(self.state)) - self.state
        if (box := self.state_limits) and ((setpoint < box[0]) | (setpoint > box[1])).any():
            raise InputError(
                f"setpoint must lie within state_limits, found {(setpoint + self.state).tolist()}"
            )
        return setpoint

    def limited(self, u: Array) -> tuple[Array, Array]:
        """The input within its limits: about the operating point, and in the user's coordinates."""
        command = u + self.input
        if self.input_limits is None:
            return u, command
        command = np.minimum(np.maximum(command, self.input_limits[0]), self.input_limits[1])
        return command - self.input, command


def checked_task(
    Q: ArrayLike,
    R: ArrayLike,
    K0: ArrayLike,
    lags: int = 0,
    operating_state: ArrayLike | None = None,
    operating_input: ArrayLike | None = None,
    input_limits: Limits | None = None,
    state_limits: Limits | None = None,
    max_dither: ArrayLike | None = None,
) -> tuple[Task, Frame]:
    """From the arguments of `Controller.connect`."""
    first_gain = checked("K0", K0, (None, None))
    inputs, states = first_gain.shape
    try:
        Q = lqr.checked_weight("Q", Q, states, definite=False)
        R = lqr.checked_weight("R", R, inputs, definite=True)
    except InputError as error:
        raise InputError(f"{error} (K0 is {inputs} inputs by {states} states)") from None
    if isinstance(lags, bool) or not isinstance(lags, int | np.integer) or lags < 0:
        raise InputError(f"lags must be a whole number, 0 or more, found {lags!r:.40}")
    limits.check_dimensions(Dimensions(states, inputs, int(lags)))
    state = _point("operating_state", operating_state, states)
    input = _point("operating_input", operating_input, inputs)
    span, box = _limits("input", input_limits, input), _limits("state", state_limits, state)
    box = box and (box[0] - state, box[1] - state)
    most = None if max_dither is None else _dither_bound(max_dither, inputs)
    # Dither that the input limits would mostly cut off is not worth planning.
    planned = np.minimum(
        np.inf if most is None else most, (span[1] - span[0]) / 2 if span else np.inf
    )
    room = np.minimum(-box[0], box[1]) if box else np.inf
    return Task(Q, R, first_gain[None], int(lags), planned, room), Frame(
        state, input, span, box, most
    )


def _point(name: str, given: ArrayLike | None, length: int) -> Array:
    return np.zeros(length) if given is None else vector(name, given, length).copy()


def _limits(kind: str, given: Limits | None, point: Array) -> tuple[Array, Array] | None:
    if given is None:
        return None
    try:
        lowest, highest = (np.full(len(point), side, dtype=float) for side in given)
    except (TypeError, ValueError):
        raise InputError(
            f"{kind}_limits must be (lowest, highest), each one number or {len(point)} of them"
        ) from None
    if not ((lowest <= point) & (point <= highest) & (lowest < highest)).all():
        raise InputError(
            f"{kind}_limits must span the operating {kind} {point.tolist()}, "
            f"found {lowest.tolist()} to {highest.tolist()}"
        )
    return (lowest, highest) if np.isfinite([lowest, highest]).any() else None


def _dither_bound(given: ArrayLike, inputs: int) -> Array:
    try:
        bound = np.full(inputs, given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"max_dither must be one number or {inputs} of them") from None
    if not (bound >= 0).all():
        raise InputError(f"max_dither must be zero or more, found {bound.tolist()}")
    return bound


def vector(name: str, value: ArrayLike, length: int) -> Array:
    """A single number will do for a vector of one."""
    # The usual case, at a fraction of the cost of the checks that name a fault.
    if type(value) is np.ndarray and value.shape == (length,) and value.dtype == np.float64:
        array = value
    else:
        array = checked(name, [value] if length == 1 and np.isscalar(value) else value, (length,))
    if not math.hypot(*array.tolist()) < _LARGEST:
        raise InputError(f"{name} must be finite and below {_LARGEST:g}, found {array.tolist()}")
    return array
