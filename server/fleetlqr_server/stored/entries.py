"""The file behind a journal: an SQLite table of JSON entries, each with a digest."""

import hashlib
import json
import logging
import os
import sqlite3
from collections.abc import Callable, Collection, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from fleetlqr.errors import InputError, RunError, worth_logging
from fleetlqr.storage.atomic import sync_folder

# Format 1 differs from 2 only in lacking fields, which have defaults.
RUN_FORMAT, STANDING_FORMAT = 2, 3
_APPLICATION_ID = int.from_bytes(b"flqr")
# A running server waits an hour for a journal that is locked, and one that starts, 20 s.
_TRY_SECONDS, _WRITE_TRIES, _READ_TRIES = 2.0, 1800, 10
_NOT_DAMAGE = (
    *(sqlite3.SQLITE_BUSY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_PERM),
    *(sqlite3.SQLITE_READONLY, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_FULL),
)
_NO_LOCKS = sqlite3.SQLITE_IOERR_LOCK, sqlite3.SQLITE_IOERR_RDLOCK
_Result = TypeVar("_Result")

log = logging.getLogger("fleetlqr")


class Entries:
    """A file that is refused is left as it was."""

    def __init__(self, path: Path, version: int | None = None) -> None:
        """With no `version`, either kind of journal can be read."""
        self.path, self._version = path, version

    def write(self, entries: Mapping[str, Any], deleted: Collection[str] = ()) -> None:
        """All in one transaction."""
        bodies = {key.encode(): json.dumps(value).encode() for key, value in entries.items()}
        try:
            self._when_free(partial(self._write, bodies, deleted), _WRITE_TRIES)
        except sqlite3.Error as error:
            raise RunError(
                f"cannot write the journal {self.path}: {self._cause(error)}. "
                "The same command then resumes the run"
            ) from None

    def _when_free(self, work: Callable[[], _Result], tries: int) -> _Result:
        """A backup or a database viewer may hold the file."""
        for tried in range(1, tries):
            try:
                return work()
            except sqlite3.Error as error:
                if _kind(error) != sqlite3.SQLITE_BUSY:
                    raise
                if worth_logging(tried):
                    log.warning("another program has locked %s; waiting for it", self.path)
        return work()

    def _cause(self, error: sqlite3.Error) -> str:
        if _kind(error) == sqlite3.SQLITE_BUSY:
            return "another program keeps it locked; close that"
        if _kind(error) == sqlite3.SQLITE_FULL:
            return "the disk is full; make room on it"
        if getattr(error, "sqlite_errorcode", 0) in _NO_LOCKS:
            return (
                "its file system has no locks, which SQLite needs; choose a folder on a local disk"
            )
        try:
            # SQLite does not pass on the system's reason for a file that it cannot open.
            if self.path.exists():
                os.close(os.open(self.path, os.O_RDWR))
        except OSError as reason:
            return f"{reason.strerror}; put that right"
        return f"{error}; check the disk, and that its folder can be written to"

    def _write(self, bodies: Mapping[bytes, bytes], deleted: Collection[str]) -> None:
        # A new journal appears whole, so an empty file can only be a damaged one.
        new = not self.path.exists()
        target = self.path.with_name(f".{self.path.name}.part") if new else self.path
        if new:
            target.unlink(missing_ok=True)
        database = sqlite3.connect(target, timeout=_TRY_SECONDS, isolation_level=None)
        with closing(database):
            # A commit is the removal of the rollback journal, and only this syncs that.
            database.execute("PRAGMA synchronous = EXTRA")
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
            target.replace(self.path)
            sync_folder(self.path.parent)

    def copy_to(self, path: Path) -> None:
        """As it stands between two transactions, even while a server is writing."""

        def copy() -> None:
            with closing(sqlite3.connect(self.path, timeout=_TRY_SECONDS)) as source:
                source.execute("VACUUM INTO ?", [str(path)])

        try:
            self._when_free(copy, _READ_TRIES)
        except sqlite3.Error as error:
            raise RunError(f"cannot copy {self.path} to {path}: {self._cause(error)}") from None

    def _rows(self) -> list[Any]:
        with closing(sqlite3.connect(self.path, timeout=_TRY_SECONDS)) as database:
            (application,) = database.execute("PRAGMA application_id").fetchone()
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if application != _APPLICATION_ID:
                raise self.damaged("it is not a fleetlqr journal")
            self._check_version(version)
            if database.execute("PRAGMA integrity_check").fetchone() != ("ok",):
                raise self.damaged("SQLite's integrity check fails")
            return database.execute("SELECT key, body, digest FROM entries").fetchall()

    def read(self) -> dict[str, Any]:
        try:
            rows = self._when_free(self._rows, _READ_TRIES)
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if isinstance(error, sqlite3.Error) and _kind(error) in _NOT_DAMAGE:
                raise RunError(
                    f"cannot open the journal {self.path}: {self._cause(error)}"
                ) from None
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
        if self._version == RUN_FORMAT and version == STANDING_FORMAT:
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
            "restore it, or start the server afresh with another --out or with --overwrite"
        )

    def of_another(self, differences: str) -> InputError:
        return InputError(
            f"{self.path} is the journal of another scenario ({differences}); "
            "resume with that scenario, choose another --out, or pass --overwrite"
        )


def too_old_in(head: Mapping[str, Any]) -> set[str]:
    """Who cannot take a mode. A server that knew no modes knew of nobody who could."""
    return set(head["too_old"] if "too_old" in head else members_in(head))


def members_in(head: Mapping[str, Any]) -> list[str]:
    return list(head["members"] if "members" in head else head["clients"])


def _kind(error: sqlite3.Error) -> int:
    """The primary result code. An error of Python's own module has none."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _digest(key: bytes, body: bytes) -> bytes:
    return hashlib.sha256(key + b"\0" + body).digest()
