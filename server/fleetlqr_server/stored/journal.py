"""The server's SQLite journal: one transaction per stage, so that a restart loses no more."""

import base64
import dataclasses
import hashlib
import json
import sqlite3
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from fleetlqr.errors import InputError, RunError
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol import codec
from fleetlqr.protocol.messages import Finish, Telemetry
from fleetlqr.scenario.keys import Scenario
from fleetlqr.scenario.loading import differences
from fleetlqr.storage.atomic import write_atomically
from fleetlqr_server.rounds.events import StageClosed
from fleetlqr_server.rounds.rejections import Rejections
from fleetlqr_server.stored.history import ClientRecord, Point, Records
from fleetlqr_server.stored.run_state import RunState

# Format 1 differs only in lacking fields, which have defaults.
FORMAT = 2
_APPLICATION_ID = int.from_bytes(b"flqr")


class Journal:
    """A table of JSON entries, each with a digest: `head`, `stage/N` and `client/NAME`."""

    def __init__(self, path: Path, scenario: Scenario, dimensions: Dimensions) -> None:
        self._path = path
        self._scenario = scenario
        self._dimensions = dimensions
        self._stored_stages = 0

    def load(self) -> RunState:
        """The stored run, or a new one. A journal that is refused is left as it was."""
        if not self._path.exists():
            return RunState()
        entries = self._read()
        try:
            head = entries["head"]
            stages = [entries[f"stage/{stage}"] for stage in range(head["stages"])]
            clients = {name: entries[f"client/{name}"] for name in head["clients"]}
        except KeyError as error:
            raise self._damaged(f"its entry {error} is missing") from None
        if changed := differences(head["scenario"], self._scenario):
            raise InputError(
                f"{self._path} is the journal of another scenario ({changed}); "
                "resume with that scenario, choose another --out, or pass --overwrite"
            )
        self._stored_stages = len(stages)
        records = Records(
            [self._decode_stage(stage) for stage in stages],
            {name: self._decode_client(client) for name, client in clients.items()},
            head["round_seconds"],
        )
        rejections = Rejections(head["rejected"], head["offences"])
        return RunState(head["run"], head["finished"], records, head["owners"], rejections)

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
            "owners": state.owners,
            "round_seconds": records.round_seconds,
            "rejected": state.rejections.by_kind,
            "offences": state.rejections.by_client,
        }
        try:
            self._write(entries)
        except sqlite3.Error as error:
            raise RunError(
                f"cannot write the journal {self._path}: {error}. "
                "Make room on the disk; the same command then resumes the run"
            ) from None
        self._stored_stages = len(records.stages)

    def _write(self, entries: Mapping[str, Any]) -> None:
        bodies = {key.encode(): json.dumps(value).encode() for key, value in entries.items()}
        # A new journal appears whole, so an empty file can only be a damaged one.
        new = not self._path.exists()
        target = ":memory:" if new else self._path
        with closing(sqlite3.connect(target, isolation_level=None)) as database:
            database.execute("BEGIN IMMEDIATE")
            database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            database.execute(f"PRAGMA user_version = {FORMAT}")
            database.execute("CREATE TABLE IF NOT EXISTS entries (key PRIMARY KEY, body, digest)")
            database.executemany(
                "INSERT OR REPLACE INTO entries VALUES (?, ?, ?)",
                [(key, body, _digest(key, body)) for key, body in bodies.items()],
            )
            database.execute("COMMIT")
            if new:
                write_atomically(self._path, database.serialize())

    def _read(self) -> dict[str, Any]:
        try:
            with closing(sqlite3.connect(self._path)) as database:
                (application,) = database.execute("PRAGMA application_id").fetchone()
                (version,) = database.execute("PRAGMA user_version").fetchone()
                if application != _APPLICATION_ID:
                    raise self._damaged("it is not a fleetlqr journal")
                if version not in (1, FORMAT):
                    raise InputError(
                        f"{self._path} has format {version}, and this release reads 1 and "
                        f"{FORMAT}; upgrade fleetlqr"
                    )
                if database.execute("PRAGMA integrity_check").fetchone() != ("ok",):
                    raise self._damaged("SQLite's integrity check fails")
                rows = database.execute("SELECT key, body, digest FROM entries").fetchall()
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise self._damaged(str(error)) from None
        for key, body, digest in rows:
            if not (type(key) is type(body) is bytes and digest == _digest(key, body)):
                raise self._damaged("an entry does not match its checksum")
        return {key.decode(): json.loads(body) for key, body, _ in rows}

    def _damaged(self, cause: str) -> InputError:
        return InputError(
            f"the journal {self._path} is damaged: {cause}. It was left untouched; "
            "restore it, choose another --out, or pass --overwrite"
        )

    def _decode_stage(self, entry: dict[str, Any]) -> StageClosed:
        carrier = codec.decode_server(base64.b64decode(entry["clusters"]), self._dimensions)
        assert isinstance(carrier, Finish)
        entry["clusters"] = carrier.clusters
        return StageClosed(**entry)

    def _decode_client(self, entry: dict[str, Any]) -> ClientRecord:
        record = ClientRecord({int(stage): Point(*p) for stage, p in entry["points"].items()})
        if entry["latest"]:
            latest = codec.decode_client(base64.b64decode(entry["latest"]), self._dimensions)
            assert isinstance(latest, Telemetry)
            record.latest = latest
        return record


def _encode_stage(closed: StageClosed) -> dict[str, Any]:
    entry = {part.name: getattr(closed, part.name) for part in dataclasses.fields(closed)}
    return entry | {"clusters": _text(codec.encode_server(Finish(closed.clusters, None)))}


def _encode_client(record: ClientRecord) -> dict[str, Any]:
    latest = record.latest and _text(codec.encode_client(record.latest))
    return {"points": record.points, "latest": latest}


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _digest(key: bytes, body: bytes) -> bytes:
    return hashlib.sha256(key + b"\0" + body).digest()
