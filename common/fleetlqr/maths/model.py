"""A plant's model, and its conversion to and from python-control and SciPy."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fleetlqr.errors import InputError
from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import Array, checked


@dataclass(frozen=True, eq=False, init=False)
class Model:
    """The discrete model x' = A x + B u.

    Parameters
    ----------
    A, B
        The matrices.
    period
        The seconds of a step, if they are known.
    """

    A: Array
    B: Array
    period: float | None

    def __init__(self, A: ArrayLike, B: ArrayLike, period: float | None = None) -> None:
        states = len(checked("A", A, (None, None)))
        object.__setattr__(self, "A", checked("A", A, (states, states)))
        object.__setattr__(self, "B", checked("B", B, (states, None)))
        object.__setattr__(self, "period", checked_period(period))

    @staticmethod
    def from_system(system: Any, period: float | None = None) -> "Model":
        """Make a model from a state-space system, whose C and D are ignored.

        Parameters
        ----------
        system
            One of python-control or SciPy.
        period
            The seconds at which to sample a continuous system, with a zero-order hold.
        """
        if not all(hasattr(system, part) for part in ("A", "B", "dt")):
            raise InputError(f"expected a state-space system, found {type(system).__name__}")
        model, step = Model(system.A, system.B, period), system.dt
        # No dt means continuous to SciPy, but unspecified to python-control, which has isctime.
        if step is None and hasattr(system, "isctime"):
            raise InputError("the system's dt is None; set it to 0 (continuous) or to its period")
        if not step:
            return model._sampled()
        if step is True:
            return model
        if period is not None and not math.isclose(step, period):
            raise InputError(
                f"the system is discrete with a period of {step:g} s, not {period:g} s"
            )
        return Model(model.A, model.B, step)

    def _sampled(self) -> "Model":
        from scipy.signal import cont2discrete

        if self.period is None:
            raise InputError("a continuous system needs a period, in seconds, to be sampled at")
        A, B, *_ = cont2discrete(self._matrices(), self.period)
        return Model(A, B, self.period)

    def to_control(self) -> Any:
        """A python-control system whose output is the state."""
        try:
            import control
        except ImportError:
            raise InputError("this needs python-control: pip install control") from None
        return control.ss(*self._matrices(), self.period or True)

    def to_scipy(self) -> Any:
        """A discrete scipy.signal.StateSpace whose output is the state."""
        from scipy.signal import StateSpace

        return StateSpace(*self._matrices(), dt=self.period or True)

    def _matrices(self) -> tuple[Array, Array, Array, Array]:
        return self.A, self.B, np.eye(len(self.A)), np.zeros_like(self.B)

    def gain(self, Q: ArrayLike, R: ArrayLike) -> Array:
        """The LQR gain for u = K x. python-control's `dlqr` gives −K, as it uses u = −K x.

        Parameters
        ----------
        Q, R
            The cost matrices of the state and of the input.
        """
        states, inputs = self.B.shape
        K, _, ok = lqr.design(
            np.hstack([self.A, self.B])[None],
            lqr.checked_weight("Q", Q, states, definite=False),
            lqr.checked_weight("R", R, inputs, definite=True),
        )
        if not ok[0]:
            raise InputError("the Riccati equation of this model has no stabilising solution")
        return np.asarray(K[0])


def checked_period(period: float | None) -> float | None:
    """As a plain float, which is all that python-control and JSON take."""
    if period is None:
        return None
    if not (seconds := float(checked("period", period, ()))) > 0:
        raise InputError(f"period must be a positive number of seconds, found {period!r}")
    return seconds
