"""Clusters as summary.json keeps them, so that a later fleet can start from them."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fleetlqr.errors import InputError
from fleetlqr.maths.arrays import Array, checked, diagonal
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol import limits
from fleetlqr.protocol.messages import Clusters, Prior, same_period
from fleetlqr.storage.run_folder import damaged, read_document


class Kind(NamedTuple):
    dimensions: Dimensions
    period: float | None
    cluster: Clusters  # of one


def prior_entry(clusters: Clusters, label: int) -> dict[str, Any] | None:
    """A cluster's `prior` in summary.json; None if it is not to be built on.

    Beside larger clusters, one with a single member is as likely a liar's as a kind of its own.
    """
    members = clusters.members[label]
    if clusters.prior is None or members < max(1, min(2, max(clusters.members))):
        return None
    own = clusters.prior.picked([label])
    # As on the wire, a reader that knows no directions finds them covered.
    whole = own.truncated(0).covariance[0]
    entry = {"members": members, "covariance": whole.tolist(), "noise": own.noise.tolist()}
    if directions := [axis.tolist() for axis in clusters.directions[label] if axis.any()]:
        entry |= {"directions": directions, "residual": own.covariance[0].tolist()}
    return entry


def read_prior(folder: Path, dimensions: Dimensions, period: float | None) -> Clusters:
    """The clusters of the folder's first run that are for plants like this."""
    document = read_document(folder)
    try:
        entries = document["runs"][0].get("clusters") or []
        kinds = [kind_of(entry) for entry in entries if entry.get("prior") is not None]
    except InputError as error:
        raise damaged(folder, f"a cluster's {error}") from None
    except (AttributeError, LookupError, TypeError):
        raise damaged(folder, "its clusters lack parts") from None
    if not kinds:
        raise InputError(f"the prior {folder} {_why_empty(entries)}")
    for kind in kinds:
        _check_dimensions(folder, kind.dimensions, dimensions)
    kinds = sorted(_of_period(folder, kinds, period), key=lambda kind: -kind.cluster.members[0])
    clusters = kinds[0].cluster
    for kind in kinds[1 : limits.CLUSTERS]:
        clusters = clusters.joined(kind.cluster)
    return clusters


def kind_of(entry: dict[str, Any]) -> Kind:
    prior, B = entry["prior"], checked("B", entry["B"], (None, None))
    noise, (size, inputs) = checked("noise", prior["noise"], (None,)), B.shape
    dimensions = Dimensions(len(noise), inputs, (size - len(noise)) // (len(noise) + inputs))
    if dimensions.lags < 0 or dimensions.size != size:
        raise InputError(f"noise has {len(noise)} entries, which fits no B of {size} rows")
    model: Array = np.hstack([checked("A", entry["A"], (size, size)), B])[: len(noise)]
    key, directions = "covariance", None
    if "directions" in prior:
        key = "residual"
        directions = checked("directions", prior["directions"], (None, *model.shape))[None]
        if (rank := directions.shape[1]) > limits.DIRECTIONS:
            raise InputError(f"directions number {rank}; the limit is {limits.DIRECTIONS}")
    covariance = checked(key, prior[key], (size + inputs,) * 2)
    members, period = prior["members"], entry.get("period")
    if noise.min() <= 0 or diagonal(covariance).min() < 0:
        raise InputError(f"noise and {key} must be positive")
    if type(members) is not int or not 0 < members <= limits.CLIENTS:
        raise InputError(f"members must be from 1 to {limits.CLIENTS}, found {members!r:.40}")
    if period is not None and not (type(period) in (int, float) and 0 < period < math.inf):
        raise InputError(f"period must be a positive number, found {period!r:.40}")
    # Whoever reads it is one member more: none of that plant's own data is in it.
    found = Prior(covariance[None], np.zeros(size + inputs), noise, directions)
    cluster = Clusters(model[None], (members + 1,), found)
    if not cluster.in_range:
        raise InputError("model or errors hold an absurdly large value")
    return Kind(dimensions, period, cluster)


def _why_empty(entries: list[Any]) -> str:
    if not entries:
        return "has no clusters yet"
    if all("prior" in entry for entry in entries):
        return "has no cluster with errors to go by; it takes a run of rcsi-plus, or `identify`"
    return (
        "was written before clusters were stored with their errors; repeat its command "
        "(`server` rewrites the summary of a finished run without running it again)"
    )


def _check_dimensions(folder: Path, found: Dimensions, wanted: Dimensions) -> None:
    for name, theirs, ours in zip(Dimensions._fields, found, wanted, strict=True):
        if theirs != ours:
            hint = "; measured disturbances count as inputs" if name == "inputs" else ""
            raise InputError(
                f"the prior {folder} has other dimensions: its number of {name} is {theirs}, "
                f"not {ours}{hint}"
            )


def _of_period(folder: Path, kinds: list[Kind], period: float | None) -> list[Kind]:
    """Where either side does not know its period, the user is taken at their word."""
    periods = sorted({kind.period for kind in kinds if kind.period is not None})
    listed = " or ".join(dict.fromkeys(f"{found:.3g} s" for found in periods))
    if period is None:
        if periods and not same_period(periods[0], periods[-1]):
            raise InputError(f"the prior {folder} has several periods, {listed}; give the period")
        return kinds
    matching = [kind for kind in kinds if same_period(kind.period or period, period)]
    if not matching:
        raise InputError(f"the prior {folder} has a sample period of {listed}, not {period:g} s")
    return matching
