"""The journal of a run with a horizon: one transaction per stage, the most that a restart loses."""

import dataclasses
from pathlib import Path
from typing import Any

from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol import codec
from fleetlqr.scenario.keys import Scenario
from fleetlqr.scenario.loading import differences
from fleetlqr_server.federation import RunState
from fleetlqr_server.rounds.admission import Register
from fleetlqr_server.rounds.events import StageClosed
from fleetlqr_server.rounds.rejections import Rejections
from fleetlqr_server.stored.entries import RUN_FORMAT, Entries, too_old_in
from fleetlqr_server.stored.history import ClientRecord, Point, Records


class Journal:
    """Its entries are `head`, `stage/N` and `client/NAME`."""

    def __init__(self, path: Path, scenario: Scenario, dimensions: Dimensions) -> None:
        self._entries = Entries(path, RUN_FORMAT)
        self._scenario = scenario
        self._dimensions = dimensions
        self._stored_stages = 0

    def load(self) -> RunState:
        """The stored run, or a new one. A journal that is refused is left as it was."""
        if not self._entries.path.exists():
            return RunState()
        entries = self._entries.read()
        try:
            head = entries["head"]
            stages = [entries[f"stage/{stage}"] for stage in range(head["stages"])]
            clients = {name: entries[f"client/{name}"] for name in head["clients"]}
        except KeyError as error:
            raise self._entries.damaged(f"its entry {error} is missing") from None
        if changed := differences(head["scenario"], self._scenario):
            raise self._entries.of_another(changed)
        self._stored_stages = len(stages)
        records = Records(
            [self._decode_stage(stage) for stage in stages],
            {name: self._decode_client(client) for name, client in clients.items()},
            head["round_seconds"],
        )
        rejections = Rejections(head["rejected"], head["offences"])
        register = Register(head["owners"], head.get("periods", []), too_old_in(head))
        return RunState(head["run"], head["finished"], records, register, rejections)

    def store(self, state: RunState) -> None:
        records = state.records
        entries = {f"client/{name}": _encode_client(c) for name, c in records.clients.items()}
        for closed in records.stages[self._stored_stages :]:
            entries[f"stage/{closed.stage}"] = _encode_stage(closed)
        entries["head"] = {
            "run": state.run,
            "scenario": self._scenario.as_dict(),
            "finished": state.finished,
            "stages": len(records.stages),
            "clients": list(records.clients),
            "owners": state.register.owners,
            "periods": state.register.periods,
            "too_old": sorted(state.register.too_old),
            "round_seconds": records.round_seconds,
            "rejected": state.rejections.by_kind,
            "offences": state.rejections.by_client,
        }
        self._entries.write(entries)
        self._stored_stages = len(records.stages)

    def _decode_stage(self, entry: dict[str, Any]) -> StageClosed:
        entry["clusters"] = codec.clusters_from_text(entry["clusters"], self._dimensions)
        return StageClosed(**entry)

    def _decode_client(self, entry: dict[str, Any]) -> ClientRecord:
        points = {int(stage): Point(*point) for stage, point in entry["points"].items()}
        return ClientRecord(points, codec.message_from_text(entry["latest"], self._dimensions))


def _encode_stage(closed: StageClosed) -> dict[str, Any]:
    entry = {part.name: getattr(closed, part.name) for part in dataclasses.fields(closed)}
    return entry | {"clusters": codec.clusters_as_text(closed.clusters)}


def _encode_client(record: ClientRecord) -> dict[str, Any]:
    return {"points": record.points, "latest": codec.message_as_text(record.latest)}
