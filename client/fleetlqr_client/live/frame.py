"""The user's coordinates and input limits, around the operating point that the learner works at."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fleetlqr.errors import InputError
from fleetlqr.maths.arrays import Array, checked
from fleetlqr.protocol.messages import Dimensions

# Its square, summed over any run, stays within what a server accepts.
_LARGEST = 1e20


@dataclass(frozen=True)
class Frame:
    state: Array
    input: Array
    limits: tuple[Array, Array] | None

    @staticmethod
    def of(
        dimensions: Dimensions,
        state: ArrayLike | None,
        input: ArrayLike | None,
        limits: tuple[ArrayLike, ArrayLike] | None,
    ) -> "Frame":
        states, inputs = dimensions
        state = np.zeros(states) if state is None else vector("operating_state", state, states)
        input = np.zeros(inputs) if input is None else vector("operating_input", input, inputs)
        try:
            lowest, highest = (
                np.broadcast_to(np.asarray(side, dtype=float), inputs)
                for side in ((-np.inf, np.inf) if limits is None else limits)
            )
        except (TypeError, ValueError):
            raise InputError(
                f"input_limits must be (lowest, highest), each one number or {inputs} of them"
            ) from None
        if not ((lowest <= input) & (input <= highest) & (lowest < highest)).all():
            raise InputError(
                f"input_limits must span the operating input {input.tolist()}, "
                f"found {lowest.tolist()} to {highest.tolist()}"
            )
        return Frame(
            state.copy(), input.copy(), None if limits is None else (lowest.copy(), highest.copy())
        )

    def limited(self, u: Array) -> tuple[Array, Array]:
        """The input within its limits: about the operating point, and in the user's coordinates."""
        command = u + self.input
        if self.limits is None:
            return u, command
        command = np.minimum(np.maximum(command, self.limits[0]), self.limits[1])
        return command - self.input, command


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
