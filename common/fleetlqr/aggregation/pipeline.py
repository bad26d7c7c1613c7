"""The tables of rules, and the path from a share of adversaries to one aggregate."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fleetlqr.aggregation.clipping import CentredClipping
from fleetlqr.aggregation.diameter import mda
from fleetlqr.aggregation.krum import krum, multi_krum
from fleetlqr.aggregation.medians import geometric_median, meamed, mean, median, trimmed_mean
from fleetlqr.aggregation.mixing import PreAggregation, bucketing, nnm
from fleetlqr.aggregation.screening import Rule, screen
from fleetlqr.errors import InputError
from fleetlqr.maths.arrays import Array, count_of
from fleetlqr.scenario.own_code import describe, name_of

RULES: dict[str, Rule] = {
    "mean": mean,
    "trimmed-mean": trimmed_mean,
    "median": median,
    "geometric-median": geometric_median,
    "meamed": meamed,
    "mda": mda,
    "krum": krum,
    "multi-krum": multi_krum,
    "centred-clipping": CentredClipping(),
}

PRE_AGGREGATIONS: dict[str, PreAggregation] = {"nnm": nnm, "bucketing": bucketing}

# Fallah, Toso and Anderson (arXiv:2511.05444) trim this much more than the adversaries' share.
TRIM_MARGIN = 0.05

Entry = TypeVar("Entry")


def tolerated(share: float, n: int) -> int:
    """f = ⌊share · n⌋, but always a minority of n."""
    if not 0 <= share < math.inf:
        raise InputError(f"the share of adversaries must be finite and at least 0, found {share}")
    return min(count_of(share, n), max(n - 1, 0) // 2)


def aggregate(
    vectors: Array,
    share: float,
    rule: str | Rule,
    pre: str | PreAggregation | None,
    rng: np.random.Generator,
) -> Array:
    """Reduce many updates to one, of shape (d,).

    Parameters
    ----------
    vectors
        The updates, of shape (n, d).
    share
        The share of them that may be bad.
    rule
        A built-in rule's name, or a function of (vectors, f).
    pre
        The name of a step to take first, a function of (vectors, f, rng), or None.
    rng
        The random stream for that step.
    """
    vectors = np.array(vectors, dtype=float)
    if vectors.ndim != 2 or vectors.size == 0:
        raise InputError(f"vectors must have shape n x d, both at least 1, found {vectors.shape}")
    function = _look_up("aggregation rule", rule, RULES) if isinstance(rule, str) else rule
    f = tolerated(share, len(vectors))
    margin = 0
    if function is trimmed_mean and share > 0:
        margin = tolerated(share + TRIM_MARGIN, len(vectors)) - f
    if pre is not None:
        vectors, f = screen(vectors, f)
        mix = _look_up("pre-aggregation", pre, PRE_AGGREGATIONS) if isinstance(pre, str) else pre
        vectors = _apply("pre-aggregation", mix, vectors, f, rng, axes=2)
        if not np.isfinite(vectors).all():
            raise InputError(f"pre-aggregation {name_of(mix)} returned NaN or inf")
    return _apply("aggregation rule", function, vectors, f + margin, axes=1)


def _look_up(kind: str, name: str, table: dict[str, Entry]) -> Entry:
    if name not in table:
        raise InputError(f"unknown {kind} {name!r}: choose one of {', '.join(table)}")
    return table[name]


def _apply(
    kind: str, function: Callable[..., Array], vectors: Array, *more: object, axes: int
) -> Array:
    """The function may be a user's, so its faults are bad input."""
    who, size = f"{kind} {name_of(function)}", vectors.shape[1]
    try:
        returned = function(vectors, *more)
    except Exception as error:
        raise InputError(f"{who} raised {describe(error)}") from error
    demand = f"{who} must return numbers of shape {(size,) if axes == 1 else f'(n, {size})'}"
    try:
        result = np.asarray(returned).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{demand}, found a {type(returned).__name__}") from None
    if result.ndim != axes or result.shape[-1] != size or not result.size:
        raise InputError(f"{demand}, found shape {result.shape}")
    return result
