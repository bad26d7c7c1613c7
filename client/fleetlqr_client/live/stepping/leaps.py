"""Samples that leap: a real push, or a false reading? Equation (14) of docs/equations.md.

Only the next sample can tell. So a leap gets K0's response, which harms no more than K0 would;
and more only on a plant whose leaps have all proved real.
"""

from fleetlqr.maths.arrays import TINY, Array

# The multiple of K0's response that such a plant's leaps may get.
_TRUSTED = 2.0


class Leaps:
    def __init__(self, R: Array) -> None:
        self._R = R
        self._around: tuple[Array, Array] | None = None  # the sample before a leap, and the leap
        self._real = self._false = 0

    @property
    def pending(self) -> bool:
        return self._around is not None

    def forget(self) -> None:
        self._around = None

    def respond(self, before: Array, x: Array, feedback: Array, K0_feedback: Array) -> Array:
        self._around = before, x
        if self._false or not self._real:
            return K0_feedback
        size, bound = (_square(self._R, u) ** 0.5 for u in (feedback, K0_feedback))
        result: Array = feedback * min(1.0, _TRUSTED * bound / (size + TINY))
        return result

    def was_false(self, x: Array, weight: Array) -> bool:
        """Whether x, the next sample, lies nearer to the one before the leap than to the leap."""
        assert self._around is not None, "only a pending leap is judged"
        to_before, to_leap = (_square(weight, x - other) for other in self._around)
        self._around, false = None, to_before < to_leap
        self._false += false
        self._real += not false
        return false


def _square(weight: Array, vector: Array) -> float:
    return abs(float(vector @ weight @ vector))
