"""The file behind a journal: an SQLite table of JSON entries, each with a digest."""

import hashlib
import json
import sqlite3
from collections.abc import Collection, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from fleetlqr.errors import InputError, RunError
from fleetlqr.storage.atomic import write_atomically

# Format 1 differs from 2 only in lacking fields, which have defaults.
RUN_FORMAT, STANDING_FORMAT = 2, 3
_APPLICATION_ID = int.from_bytes(b"flqr")


class Entries:
    """A file that is refused is left as it was."""

    def __init__(self, path: Path, version: int) -> None:
        self.path, self._version = path, version

    def write(self, entries: Mapping[str, Any], deleted: Collection[str] = ()) -> None:
        """All in one transaction."""
        bodies = {key.encode(): json.dumps(value).encode() for key, value in entries.items()}
        try:
            self._write(bodies, deleted)
        except sqlite3.Error as error:
            raise RunError(
                f"cannot write the journal {self.path}: {error}. "
                "Make room on the disk; the same command then resumes the run"
            ) from None

    def _write(self, bodies: Mapping[bytes, bytes], deleted: Collection[str]) -> None:
        # A new journal appears whole, so an empty file can only be a damaged one.
        new = not self.path.exists()
        target = ":memory:" if new else self.path
        with closing(sqlite3.connect(target, isolation_level=None)) as database:
            database.execute("BEGIN IMMEDIATE")
            database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            database.execute(f"PRAGMA user_version = {self._version}")
            database.execute("CREATE TABLE IF NOT EXISTS entries (key PRIMARY KEY, body, digest)")
            database.executemany(
                "DELETE FROM entries WHERE key = ?", [(key.encode(),) for key in deleted]
            )
            database.executemany(
                "INSERT OR REPLACE INTO entries VALUES (?, ?, ?)",
                [(key, body, _digest(key, body)) for key, body in bodies.items()],
            )
            database.execute("COMMIT")
            if new:
                write_atomically(self.path, database.serialize())

    def read(self) -> dict[str, Any]:
        try:
            with closing(sqlite3.connect(self.path)) as database:
                (application,) = database.execute("PRAGMA application_id").fetchone()
                (version,) = database.execute("PRAGMA user_version").fetchone()
                if application != _APPLICATION_ID:
                    raise self.damaged("it is not a fleetlqr journal")
                self._check_version(version)
                if database.execute("PRAGMA integrity_check").fetchone() != ("ok",):
                    raise self.damaged("SQLite's integrity check fails")
                rows = database.execute("SELECT key, body, digest FROM entries").fetchall()
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise self.damaged(str(error)) from None
        for key, body, digest in rows:
            if not (type(key) is type(body) is bytes and digest == _digest(key, body)):
                raise self.damaged("an entry does not match its checksum")
        return {key.decode(): json.loads(body) for key, body, _ in rows}

    def _check_version(self, version: int) -> None:
        if not 1 <= version <= STANDING_FORMAT:
            raise InputError(
                f"{self.path} has format {version}, and this release reads 1 to "
                f"{STANDING_FORMAT}; upgrade fleetlqr"
            )
        if version == STANDING_FORMAT != self._version:
            raise InputError(
                f"{self.path} is the journal of a standing fleet; pass --standing to resume it, "
                "or choose another --out"
            )
        if version != STANDING_FORMAT == self._version:
            raise InputError(
                f"{self.path} is the journal of a run with a horizon; choose another --out, and "
                f"pass --prior {self.path.parent} to start from that run's clusters"
            )

    def damaged(self, cause: str) -> InputError:
        return InputError(
            f"the journal {self.path} is damaged: {cause}. It was left untouched; "
            "restore it, choose another --out, or pass --overwrite"
        )

    def of_another(self, differences: str) -> InputError:
        return InputError(
            f"{self.path} is the journal of another scenario ({differences}); "
            "resume with that scenario, choose another --out, or pass --overwrite"
        )


def _digest(key: bytes, body: bytes) -> bytes:
    return hashlib.sha256(key + b"\0" + body).digest()
