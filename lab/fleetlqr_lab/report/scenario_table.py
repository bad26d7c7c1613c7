"""Scenarios as tables of dotted keys."""

import json
from collections.abc import Iterator, Mapping

from pydantic import JsonValue

from fleetlqr_lab.report.formatting import UNKNOWN, Cell, Folded, Table
from fleetlqr_lab.report.schema import Summary

_INLINE_CHARACTERS = 60
_FOLDED_CHARACTERS = 20_000


def settings(summaries: Mapping[str, Summary]) -> tuple[Table, Table]:
    """The keys on which the summaries differ, and those on which they all agree."""
    scenarios = [dict(_flattened("", summary.scenario)) for summary in summaries.values()]
    differing, shared = [], []
    for key in dict.fromkeys(key for scenario in scenarios for key in scenario):
        values = [scenario.get(key) for scenario in scenarios]
        if all(value == values[0] for value in values):
            shared.append([key, _cell(values[0])])
        else:
            differing.append([key, *map(_cell, values)])
    return Table(["Key", *summaries], differing), Table(["Key", "Value"], shared)


def _flattened(key: str, value: JsonValue) -> Iterator[tuple[str, JsonValue]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _flattened(f"{key}.{name}" if key else name, item)
    elif isinstance(value, list) and all(isinstance(item, dict) for item in value):
        for index, item in enumerate(value):
            yield from _flattened(f"{key}[{index}]", item)
    else:
        yield key, value


def _cell(value: JsonValue) -> Cell:
    if value is None:
        return UNKNOWN
    text = _text(value)
    if not isinstance(value, list) or len(text) <= _INLINE_CHARACTERS:
        return text
    body = "\n".join(map(_text, value))
    if len(body) > _FOLDED_CHARACTERS:
        body = f"{body[:_FOLDED_CHARACTERS]}…\nThe rest is in summary.json."
    return Folded(f"{' × '.join(map(str, _shape(value)))} values", body)


def _text(value: JsonValue) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _shape(value: JsonValue) -> list[int]:
    return [len(value), *_shape(value[0])] if isinstance(value, list) and value else []
