"""Array types, and small operations on stacks of matrices (any leading axes)."""

import math
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from fleetlqr.errors import InputError

Array: TypeAlias = NDArray[Any]
_Number = TypeVar("_Number", float, Array)

TINY = 1e-150
MEDIAN_OF_NORMAL = 0.6745  # of the size of a standard normal variable
# Directions with less than 1 / CONDITION of the unit-free excitation count as never excited.
CONDITION = 1e11


def checked(name: str, value: object, shape: tuple[int | None, ...]) -> Array:
    """Return `value` as a finite float array of `shape`, in which None stands for any length."""
    try:
        given = np.asarray(value)
        array = np.array(given.real, dtype=float)
    except (TypeError, ValueError):
        wanted = "hold numbers, in rows of equal length" if shape else "be a number"
        raise InputError(f"{name} must {wanted}") from None
    if np.iscomplexobj(given) and given.imag.any():
        raise InputError(f"{name} must be real, found a number with an imaginary part")
    if value is None:
        raise InputError(f"{name} is missing: found None")
    if array.ndim != len(shape) or any(
        found == 0 or wanted not in (None, found)
        for wanted, found in zip(shape, array.shape, strict=True)
    ):
        raise InputError(f"{name} must have shape {_spell(shape)}, found {_spell(array.shape)}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, found NaN or infinity")
    return array


def _spell(shape: tuple[int | None, ...]) -> str:
    return " x ".join("n" if size is None else str(size) for size in shape) or "a single number"


def symmetric(matrices: Array) -> Array:
    result: Array = (matrices + matrices.mT) / 2
    return result


def diagonal(matrices: Array) -> Array:
    return matrices.diagonal(0, -2, -1)


def diagonal_matrix(entries: Array) -> Array:
    result: Array = entries[..., None] * np.eye(entries.shape[-1])
    return result


def outer(entries: Array) -> Array:
    result: Array = entries[..., :, None] * entries[..., None, :]
    return result


def inner(left: Array, right: Array) -> Array:
    """trace(leftᵀ right)."""
    size = left.shape[-2] * left.shape[-1]
    result: Array = np.vecdot(
        left.reshape(*left.shape[:-2], size), right.reshape(*right.shape[:-2], size)
    )
    return result


def from_spectrum(values: Array, vectors: Array) -> Array:
    result: Array = (vectors * values[..., None, :]) @ vectors.mT
    return result


def unit_free_spectrum(matrices: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues and vectors after scaling to a unit diagonal, and the scale that was removed.

    Rank and definiteness judged this way do not depend on the units of the variables.
    """
    size = np.abs(diagonal(matrices))
    scale = np.sqrt(np.where(size > TINY, size, 1.0))
    values, vectors = np.linalg.eigh(matrices / outer(scale))
    return values, vectors, scale


def floored(values: Array) -> Array:
    """Ascending unit-free eigenvalues, kept positive and within a ratio that is safe to invert."""
    result: Array = np.maximum(values, np.maximum(values[..., -1:], 1) / CONDITION)
    return result


def definite(matrices: Array) -> Array:
    """Covariances made safe to factor and invert, whatever round-off or a peer has done to them."""
    matrices = symmetric(matrices)
    try:
        np.linalg.cholesky(
            matrices - diagonal_matrix(np.abs(diagonal(matrices)) / CONDITION + TINY)
        )
    except np.linalg.LinAlgError:
        values, vectors, scale = unit_free_spectrum(matrices)
        return symmetric(from_spectrum(floored(values), vectors) * outer(scale))
    return matrices


def median(values: Array) -> Array:
    """Along axis 0. For short arrays, sorting is several times quicker than np.median."""
    ordered = np.sort(values, axis=0)
    result: Array = (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2
    return result


def chi_square_quantile(freedom: _Number, deviations: float) -> _Number:
    """The χ² value as rare as this many standard normal deviations (Wilson and Hilferty)."""
    variance = 2 / (9 * freedom)
    result: _Number = freedom * (1 - variance + deviations * variance**0.5) ** 3
    return result


def f_deviations(ratio: float, added: float, spare: float) -> float:
    """How many standard normal deviations are as rare as this F ratio (Paulson).

    SciPy's exact version would cost a control loop a pause and 20 MiB to import.
    """
    top, bottom, root = 2 / (9 * added), 2 / (9 * spare), max(ratio, 0) ** (1 / 3)
    return float(((1 - bottom) * root - (1 - top)) / (bottom * root**2 + top) ** 0.5)


def count_of(share: float, total: int) -> int:
    """⌊share · total⌋. Without the allowance, 0.29 · 100 = 28.999… would round down to 28."""
    return math.floor(share * total + 1e-9)
