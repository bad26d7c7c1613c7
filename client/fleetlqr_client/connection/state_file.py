"""A client's state on disk, from which it resumes."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from fleetlqr.errors import InputError
from fleetlqr.maths.regression import Sums
from fleetlqr.storage.atomic import write_atomically
from fleetlqr_client.learning.control import Control
from fleetlqr_client.learning.learner import Learner

FORMAT = 1


class StateFile:
    """Reads the file at once, so that a bad one is refused before the client joins."""

    def __init__(self, folder: Path, name: str) -> None:
        # The digest keeps apart names that are cut short or differ only in case.
        stem = f"{quote(name, safe='')[:64]}-{_digest(name)[:8]}"
        self._path = folder / f"{stem.lstrip('.')}.json"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._stored = self._parse(self._path.read_bytes()) if self._path.exists() else None
        except OSError as error:
            raise InputError(f"cannot use {error.filename} for state: {error.strerror}") from None

    def restore(self, learner: Learner) -> dict[str, Any] | None:
        """Give the learner its data back, and return all that was saved; None for a new run."""
        stored: dict[str, Any] | None = self._stored
        if stored is None or (stored["finished"] and stored["run"] != learner.welcome.run):
            return None
        if stored["run"] != learner.welcome.run:
            raise self.refused("belongs to an unfinished run that is not this server's")
        learner.sums = Sums(**_arrays(stored["sums"]))
        learner.control = Control(**_arrays(stored["control"]))
        return stored

    def save(self, learner: Learner, stage: int, **more: object) -> None:
        state = {
            "run": learner.welcome.run,
            "finished": stage == len(learner.welcome.stage_ends),
            "stage": stage,
            "sums": _lists(learner.sums),
            "control": _lists(learner.control),
            **more,
        }
        content = {"format": FORMAT, "digest": _digest(state), "client": state}
        write_atomically(self._path, json.dumps(content).encode())

    def _parse(self, data: bytes) -> Any:
        try:
            content = json.loads(data)
            version = content["format"]
            intact = version != FORMAT or content["digest"] == _digest(content["client"])
        except (ValueError, KeyError, TypeError):
            raise self.refused("is damaged") from None
        if version != FORMAT:
            raise self.refused(f"has format {version!r:.20}, and this release reads {FORMAT}")
        if not intact:
            raise self.refused("is damaged")
        return content["client"]

    def refused(self, cause: str) -> InputError:
        return InputError(
            f"the client state {self._path} {cause}; it was left untouched. "
            "Remove it, or choose another --state"
        )


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _lists(arrays: Sums | Control) -> dict[str, Any]:
    return {part.name: getattr(arrays, part.name).tolist() for part in dataclasses.fields(arrays)}


def _arrays(lists: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) for name, value in lists.items()}
