"""The simulated fleet that a scenario describes: the truth, which learning code never reads."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fleetlqr.errors import InputError, unknown
from fleetlqr.maths import lqr
from fleetlqr.maths.arrays import Array, checked, count_of
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.maths.randomness import Purpose, stream
from fleetlqr.protocol import limits
from fleetlqr.scenario.keys import AdversarySection, ClusterTable, FleetSection, Scenario
from fleetlqr.truth.families import FAMILIES

# Without a K0 of its own, a plant starts from its LQR gain for this multiple of R.
_TIMIDITY = 100.0
_USUAL = "unicycle"


@dataclass(frozen=True)
class Member:
    name: str
    key: int  # selects the member's random streams
    cluster: int
    adversarial: bool


@dataclass(frozen=True)
class Truth:
    """Members' dynamics, first gains and optimal designs, stacked along axis 0."""

    models: Array
    K0: Array
    optimal: lqr.Design


class Fleet:
    """Raises InputError, naming the key, where the scenario's fleet makes no sense."""

    def __init__(self, scenario: Scenario) -> None:
        section = scenario.fleet
        if not section.simulated:
            raise InputError(
                "fleet.states, fleet.inputs and fleet.clients describe real plants, for "
                "`fleetlqr server`; there is nothing here to simulate"
            )
        self._scenario = scenario
        self.nominal = _nominal_models(section)
        _, states, regressors = self.nominal.shape
        self.dimensions = Dimensions(states, regressors - states)
        self.Q = _weight("fleet.Q", section.Q, states, definite=False)
        self.R = _weight("fleet.R", section.R, self.dimensions.inputs, definite=True)
        noise = section.noise if isinstance(section.noise, list) else [section.noise] * states
        self.noise = checked("fleet.noise", noise, (states,))
        self._given_gains = {
            index: checked(f"fleet.cluster[{index}].K0", table.K0, (regressors - states, states))
            for index, table in enumerate(section.cluster)
            if table.K0 is not None
        }
        self._directions = {
            index: checked(f"fleet.cluster[{index}].directions", given, (None, states, regressors))
            for index, table in enumerate(section.cluster)
            if (given := table.directions)
        }
        self.varies = bool(section.heterogeneity or section.width or self._directions)
        given_counts = [table.count for table in section.cluster] or [None] * len(self.nominal)
        self.counts = [count or section.per_cluster for count in given_counts]
        self.size = sum(self.counts)
        if self.size > limits.CLIENTS:
            raise InputError(f"fleet has {self.size} plants; the limit is {limits.CLIENTS}")
        self.liars = _liars(scenario.adversary, self.counts)

    def members(self) -> list[Member]:
        """All plants, cluster by cluster. The last ones of each cluster are its adversaries."""
        members: list[Member] = []
        for cluster, count in enumerate(self.counts):
            honest = count - self.liars[cluster]
            for place in range(count):
                index = len(members)
                members.append(Member(f"plant-{index:03}", index, cluster, place >= honest))
        return members

    def guest(self, name: str, cluster: int) -> Member:
        """One more plant of a cluster's kind, beyond the fleet, with streams of its own."""
        if not 0 <= cluster < len(self.counts):
            raise InputError(f"cluster must be from 0 to {len(self.counts) - 1}, found {cluster}")
        return Member(name, limits.CLIENTS + int.from_bytes(name.encode()), cluster, False)

    def truth(self, members: Sequence[Member]) -> Truth:
        models = self.nominal[[member.cluster for member in members]]
        if self.varies:
            models = np.reshape([self._drawn(member) for member in members], models.shape)
        optimal = lqr.design(models, self.Q, self.R)
        timid = lqr.design(models, self.Q, _TIMIDITY * self.R)
        K0 = np.array(
            [self._given_gains.get(m.cluster, K) for m, K in zip(members, timid.K, strict=True)]
        )
        held = lqr.is_stable(lqr.closed_loop(models, K0))
        for index in np.flatnonzero(~(optimal.ok & held)).tolist():
            raise InputError(self._why_unusable(members[index], solvable=optimal.ok[index]))
        return Truth(models, K0, optimal)

    def _drawn(self, member: Member) -> Array:
        section, model = self._scenario.fleet, self.nominal[member.cluster]
        rng = stream(self._scenario.seed, Purpose.DYNAMICS, member.key)
        if section.width:
            model = FAMILIES[section.plants or _USUAL].drawn(member.cluster, section.width, rng)
        for direction in self._directions.get(member.cluster, ()):
            model = model + rng.uniform(-1, 1) * direction
        return np.asarray(model + section.heterogeneity * rng.standard_normal(model.shape))

    def _why_unusable(self, member: Member, *, solvable: bool) -> str:
        section = self._scenario.fleet
        key = f"fleet.cluster[{member.cluster}]" if section.cluster else "fleet.plants"
        drawn_by = "fleet.width" if section.width else "its cluster's directions"
        drawn_by = "fleet.heterogeneity" if section.heterogeneity else drawn_by
        plant = f"{member.name} (with {drawn_by})" if self.varies else "A, B"
        if solvable and member.cluster in self._given_gains:
            return f"{key}.K0 does not stabilise {plant}; mind the sign: control is u = K0 x"
        return (
            f"{key}: the Riccati equation of {plant} has no stabilising solution; the plant "
            "must be stabilisable, and Q must weigh every mode on the unit circle"
        )


def _liars(adversary: AdversarySection, counts: list[int]) -> list[int]:
    """How many each cluster has."""
    attacked = range(len(counts)) if adversary.clusters is None else adversary.clusters
    if adversary.count is not None and adversary.fraction:
        raise InputError("adversary.count and adversary.fraction exclude each other; remove one")
    liars = [0] * len(counts)
    for cluster in attacked:
        if cluster >= len(counts):
            raise InputError(
                f"adversary.clusters must be from 0 to {len(counts) - 1}, found {cluster}"
            )
        liars[cluster] = adversary.count or count_of(adversary.fraction, counts[cluster])
        if liars[cluster] > counts[cluster]:
            raise InputError(
                f"adversary.count is {adversary.count}, but cluster {cluster} has only "
                f"{counts[cluster]} plants"
            )
    return liars


def _weight(key: str, given: object, size: int, *, definite: bool) -> Array:
    return (
        np.eye(size) if given is None else lqr.checked_weight(key, given, size, definite=definite)
    )


def _nominal_models(section: FleetSection) -> Array:
    if not section.cluster:
        family = _USUAL if section.plants is None else section.plants
        if family not in FAMILIES:
            raise InputError(f"fleet.plants: {unknown('plant family', family, FAMILIES)}")
        return np.array(FAMILIES[family]())
    if section.plants is not None:
        raise InputError("fleet.plants and [[fleet.cluster]] exclude each other; remove one")
    if section.width is not None:
        raise InputError("fleet.width is for fleet.plants; give a [[fleet.cluster]] directions")
    first = section.cluster[0]
    states = len(first.A) or 1
    inputs = checked("fleet.cluster[0].B", first.B, (None, None)).shape[1]
    if states > limits.STATES or inputs > limits.INPUTS:
        raise InputError(
            f"fleet.cluster[0] has {states} states and {inputs} inputs; "
            f"the limits are {limits.STATES} and {limits.INPUTS}"
        )
    dimensions = Dimensions(states, inputs)
    return np.array([_table_model(*item, dimensions) for item in enumerate(section.cluster)])


def _table_model(index: int, table: ClusterTable, dimensions: Dimensions) -> Array:
    A = checked(f"fleet.cluster[{index}].A", table.A, (dimensions.states, dimensions.states))
    B = checked(f"fleet.cluster[{index}].B", table.B, (dimensions.states, dimensions.inputs))
    return np.hstack([A, B])
