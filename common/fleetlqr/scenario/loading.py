"""Reading a scenario from TOML and overrides, with errors that name the file and the key."""

import operator
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from fleetlqr.errors import InputError, unknown
from fleetlqr.protocol import limits
from fleetlqr.scenario.keys import ClusterTable, RcsiTable, Scenario
from fleetlqr.scenario.resolution import setup_of
from fleetlqr.storage import decoding


def load_scenario(
    path: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    check: Callable[[Scenario], object] | None = None,
) -> Scenario:
    """Read and check a scenario.

    Parameters
    ----------
    path
        A TOML file. None gives the reference fleet.
    overrides
        Values that replace those of the file, as {"section.key": value}.
    check
        A further check. It may raise InputError, which then names the file.
    """
    source = "scenario" if path is None else str(path)
    try:
        table = {} if path is None else _read(Path(path))
        scenario = from_table(table, overrides or {})
        if check is not None:
            check(scenario)
    except InputError as error:
        origin = f"{source} (with overrides)" if overrides and path else source
        raise InputError(f"{origin}: {error}") from None
    return scenario


def from_table(table: Mapping[str, Any], overrides: Mapping[str, Any]) -> Scenario:
    merged = plain(table)
    for key, value in overrides.items():
        _assign(merged, key, plain(value))
    try:
        scenario = Scenario.model_validate(merged)
    except ValidationError as error:
        raise InputError(_explain(error)) from None
    setup_of(scenario)
    return scenario


def plain(value: Any) -> Any:
    """A copy with lists and Python's numbers in the place of tuples, arrays and NumPy's."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """`section.key=value` strings to a mapping. A value is TOML, or else a bare string."""
    overrides = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"expected section.key=value, found {assignment!r}")
        overrides[key.strip()] = parse_value(value)
    return overrides


def parse_value(value: str) -> Any:
    try:
        return tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return value.strip()


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(limits.SCENARIO_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    if len(data) > limits.SCENARIO_BYTES:
        raise InputError(f"the file is larger than {limits.SCENARIO_BYTES} bytes")
    try:
        table = tomllib.loads(decoding.decode(data).replace("\N{NO-BREAK SPACE}", " "))
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}") from None
    if not table:
        raise InputError("the file is empty: it sets no key. For the reference fleet, give no file")
    return table


def _assign(table: dict[str, Any], key: str, value: Any) -> None:
    *path, last = key.replace("[", ".").replace("]", "").split(".")
    node: Any = table
    try:
        for part in path:
            node = node[int(part)] if isinstance(node, list) else node.setdefault(part, {})
        node[int(last) if isinstance(node, list) else last] = value
    except (AttributeError, IndexError, TypeError, ValueError):
        raise InputError(f"{key}: there is no such table or entry to set") from None


def known_keys() -> list[str]:
    keys = []
    for name, field in Scenario.model_fields.items():
        if isinstance(field.default, BaseModel):
            keys += [f"{name}.{key}" for key in type(field.default).model_fields]
        else:
            keys.append(name)
    return keys


def _explain(failure: ValidationError) -> str:
    errors = failure.errors()
    # A misspelt key also shows as a missing one; the misspelling is the cause.
    error = next((item for item in errors if item["type"] == "extra_forbidden"), errors[0])
    location = error["loc"]
    if error["type"] == "extra_forbidden":
        return _explain_unknown(location, error["input"])
    if error["type"] == "missing":
        return f"{_spell(location)} is missing"
    words = {part for key in known_keys() for part in key.split(".")} | {*ClusterTable.model_fields}
    key = _spell(part for part in location if isinstance(part, int) or part in words)
    if error["type"] == "model_type":
        return f"{key} must be a table, found {error['input']!r:.60}"
    # A key that takes several types fails once for each.
    causes = dict.fromkeys(item["msg"] for item in errors if item["loc"][:2] == location[:2])
    wanted = " or ".join(list(causes)[:2]).replace("Input should ", "")
    return f"{key} should {wanted}, found {error['input']!r:.60}"


def _explain_unknown(location: tuple[int | str, ...], value: object) -> str:
    *parents, name = location
    key = _spell(location)
    if len(parents) > 1:
        table = RcsiTable if parents[0] == "learning" else ClusterTable
        return f"{key}: {unknown('key', str(name), table.model_fields)}"
    if misplaced := [known for known in known_keys() if known.split(".")[-1] == name]:
        return f"unknown key {key!r}; did you mean {misplaced[0]!r}?"
    if not parents and isinstance(value, dict):
        return unknown("section", key, Scenario.model_fields)
    section = [known for known in known_keys() if not parents or known.startswith(f"{parents[0]}.")]
    return unknown("key", key, section)


def _spell(location: Iterable[int | str]) -> str:
    parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
    return "".join(parts).lstrip(".")


def differences(stored: Mapping[str, Any], scenario: Scenario) -> str:
    """The keys that would change a result, and differ. The network's timings may change freely."""
    before, now = Scenario.model_validate(stored), scenario
    changed = []
    for key in known_keys():
        old, new = (operator.attrgetter(key)(side) for side in (before, now))
        if old != new and (key == "network.participation" or not key.startswith("network.")):
            changed.append(f"{key} was {old!r:.40}, is {new!r:.40}")
    return "; ".join(changed)
