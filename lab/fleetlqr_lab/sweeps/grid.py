"""From keys and their values to checked cells. All bad input is refused here, before any work."""

import copy
import itertools
import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from fleetlqr.errors import InputError
from fleetlqr.scenario.keys import Scenario
from fleetlqr.scenario.loading import from_table
from fleetlqr_client.attacks import chosen_tactic
from fleetlqr_lab.sweeps.cell import ATTACK, RULE, Cell
from fleetlqr_lab.sweeps.own_function import OwnFunction

MAX_CELLS = 100_000

Label = str | int | float


@dataclass(frozen=True)
class Grid:
    axes: dict[str, list[Label]]
    seeds: list[int]
    cells: list[Cell]  # in row-major order over the axes, then the seeds
    settings: dict[str, Any]  # the value of each scenario key that no axis touches


def build_grid(
    scenario: Scenario, vary: Mapping[str, Iterable[Any]], runs: int, own: Mapping[str, object]
) -> Grid:
    """`own` holds the functions that apply to every cell, by the key that each replaces."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"expected a scenario from load_scenario, found {scenario!r:.60}")
    if not isinstance(vary, Mapping) or not all(isinstance(key, str) for key in vary):
        raise InputError(f"vary must map scenario keys to lists of values, found {vary!r:.60}")
    if clash := sorted(own.keys() & vary.keys()):
        raise InputError(f"{clash[0]} is both varied and given a function; make that a value of it")
    functions = {key: OwnFunction.of(function) for key, function in own.items()}
    axes = {key: _axis(key, values) for key, values in vary.items()}
    seeds = _seeds(scenario, axes.pop("seed", None), runs)
    if (size := len(seeds) * math.prod(map(len, axes.values()))) > MAX_CELLS:
        raise InputError(f"the sweep has {size} cells; the limit is {MAX_CELLS}")
    cells = []
    for values in itertools.product(*(axis.values() for axis in axes.values())):
        point = _point(scenario, functions | dict(zip(axes, values, strict=True)))
        cells += [Cell(point.scenario.with_seed(seed), point.functions) for seed in seeds]
    settings = _flat(scenario) | {key: f"function {f.name}" for key, f in functions.items()}
    fixed = {key: value for key, value in settings.items() if not _touched(key, axes)}
    return Grid({key: list(axis) for key, axis in axes.items()}, seeds, cells, fixed)


def _axis(key: str, given: Iterable[Any]) -> dict[Label, Any]:
    """Values by their labels. A mapping brings its own labels."""
    if isinstance(given, str | bytes | set | frozenset) or not isinstance(given, Iterable):
        raise InputError(f"{key}: expected a list of values, found {given!r:.60}")
    items = given.values() if isinstance(given, Mapping) else given
    values = [_value(key, item) for item in items]
    labels = list(map(_label, given)) if isinstance(given, Mapping) else _labels(values)
    if not values:
        raise InputError(f"{key}: there are no values to try")
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(f"{key}: the value {repeated[0]!r:.60} is given twice")
    return dict(zip(labels, values, strict=True))


def _value(key: str, given: Any) -> Any:
    if not callable(given):
        return _plain(given)
    if key not in (RULE, ATTACK):
        raise InputError(f"{key}: only {RULE} and {ATTACK} take functions")
    return OwnFunction.of(given)


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _labels(values: list[Any]) -> list[Label]:
    """Functions that share a name, as lambdas do, are numbered by their place on the axis."""
    labels = [_label(value) for value in values]
    return [
        f"{label} #{place}" if isinstance(value, OwnFunction) and labels.count(label) > 1 else label
        for place, (label, value) in enumerate(zip(labels, values, strict=True), 1)
    ]


def _label(value: Any) -> Label:
    value = _plain(value)
    if isinstance(value, OwnFunction):
        return value.name
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        return value
    return "default" if value is None else json.dumps(value, default=str, skipkeys=True)


def _seeds(scenario: Scenario, listed: Mapping[Label, Any] | None, runs: int) -> list[int]:
    if not isinstance(runs, int) or not 1 <= runs <= MAX_CELLS:
        raise InputError(f"runs must be a whole number from 1 to {MAX_CELLS}, found {runs!r:.60}")
    if listed is not None and runs > 1:
        raise InputError("either list the seeds or give a number of runs, not both")
    seeds = list(listed.values() if listed else range(scenario.seed, scenario.seed + runs))
    for seed in seeds if listed else seeds[-1:]:
        from_table({}, {"seed": seed})
    return seeds


def _point(scenario: Scenario, values: Mapping[str, Any]) -> Cell:
    functions = {key: value for key, value in values.items() if isinstance(value, OwnFunction)}
    overrides = {key: value for key, value in values.items() if key not in functions}
    try:
        changed = from_table(scenario.as_dict(), copy.deepcopy(overrides))
        chosen_tactic(changed.adversary)
    except InputError as error:
        raise InputError(f"{describe(overrides)}: {error}") from None
    return Cell(changed, functions)


def describe(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={_label(value)!s:.60}" for key, value in values.items())


def _flat(scenario: Scenario) -> dict[str, Any]:
    sections = scenario.model_dump(exclude={"seed"}).items()
    return {f"{name}.{key}": value for name, table in sections for key, value in table.items()}


def _touched(key: str, varied: Iterable[str]) -> bool:
    """Whether an axis sets this key, its whole section, or a part of its value."""
    paths = (re.split(r"[.\[]", name)[:2] for name in varied)
    return any(key.split(".")[: len(path)] == path for path in paths)
