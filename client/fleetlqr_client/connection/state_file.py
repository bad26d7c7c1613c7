"""A client's state on disk, from which it resumes."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from fleetlqr.errors import InputError
from fleetlqr.maths.arrays import Array, diagonal, diagonal_matrix
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr.protocol import codec
from fleetlqr.storage.atomic import make_folder, write_atomically
from fleetlqr_client.learning.control import Control
from fleetlqr_client.learning.learner import Learner
from fleetlqr_client.learning.safety.ledger import TRIAL, Ledger, Yardstick

FORMAT = 3
NOT_STANDING = "belongs to a standing fleet, and this server's run has a horizon"
_READABLE = range(1, FORMAT + 1)


class StateFile:
    """Reads the file at once, so that a bad one is refused before the client joins."""

    def __init__(self, folder: Path, name: str) -> None:
        # The digest keeps apart names that are cut short or differ only in case.
        stem = f"{quote(name, safe='')[:64]}-{_digest(name)[:8]}"
        self._path = folder / f"{stem.lstrip('.')}.json"
        try:
            make_folder(folder)
            self._stored = self._parse(self._path.read_bytes()) if self._path.exists() else None
        except OSError as error:
            raise InputError(f"cannot use {error.filename} for state: {error.strerror}") from None

    @property
    def exists(self) -> bool:
        """Whether it did at the start."""
        return self._stored is not None

    @property
    def standing(self) -> bool:
        """Whether it was saved in a standing fleet, or alone."""
        return self._stored is not None and bool(self._stored.get("standing"))

    def restore(self, learner: Learner) -> dict[str, Any] | None:
        """Give the learner its data back, and return all that was saved; None for a new run.

        A plant's own data holds in any standing fleet, whichever server it was saved under.
        """
        stored: dict[str, Any] | None = self._stored
        if stored is None or (stored["finished"] and stored["run"] != learner.welcome.run):
            return None
        if self.standing and not learner.welcome.standing:
            raise self.refused(NOT_STANDING)
        if not self.standing and stored["run"] != learner.welcome.run:
            raise self.refused("belongs to an unfinished run that is not this server's")
        dimensions = learner.task.dimensions
        if np.shape(stored["control"]["estimate"])[1:] != dimensions.model:
            raise self.refused(f"is not for a plant with {dimensions}")
        if "ledger" not in stored:
            _restore_format_1(learner, _arrays(stored["sums"]), _arrays(stored["control"]))
            return stored
        learner.sums = Sums(np.array(stored["moments"]), dimensions.regressors)
        learner.control = Control(**_arrays(stored["control"]))
        yardstick = Yardstick(**_arrays(stored["yardstick"]))
        ledger = _arrays(stored["ledger"])
        # In format 2 only a change set the bound.
        ledger.setdefault("changed", np.isfinite(ledger["bound"]))
        learner.ledger = Ledger(**ledger, yardstick=yardstick)
        if self.standing:
            learner.clusters = codec.clusters_from_text(stored["clusters"], dimensions)
        return stored

    def save(self, learner: Learner, stage: int, **more: object) -> None:
        welcome = learner.welcome
        if welcome.standing:
            more |= {"standing": True, "clusters": codec.clusters_as_text(learner.clusters)}
        state = {
            "run": welcome.run,
            "finished": not welcome.standing and stage == len(welcome.stage_ends),
            "stage": stage,
            "moments": learner.sums.moments.tolist(),
            "control": _lists(vars(learner.control)),
            "ledger": _lists(vars(learner.ledger)),
            "yardstick": _lists(learner.ledger.yardstick._asdict()),
            **more,
        }
        content = {"format": FORMAT, "digest": _digest(state), "client": state}
        write_atomically(self._path, json.dumps(content).encode())

    def _parse(self, data: bytes) -> Any:
        try:
            content = json.loads(data)
            version = content["format"]
            intact = version not in _READABLE or content["digest"] == _digest(content["client"])
        except (ValueError, KeyError, TypeError):
            raise self.refused("is damaged") from None
        if version not in _READABLE:
            raise self.refused(f"has format {version!r:.20}, and this release reads 1 to {FORMAT}")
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


def _restore_format_1(learner: Learner, sums: dict[str, Array], control: dict[str, Array]) -> None:
    """It had no means, no products of two next states, and no ledger.

    Its model had no constant and independent noise, which fills in the first two. Its gain plays
    on, and goes on trial once K0 has been measured.
    """
    gram, cross, moments = sums["gram"], sums["cross"], learner.sums.moments
    size = gram.shape[1]
    moments[:, :-1, :size] = np.concatenate([gram, cross], axis=1)
    moments[:, :size, size:-1], moments[:, -1, -1] = cross.mT, sums["samples"]
    explained = -Fit(learner.sums).unexplained
    moments[:, size:-1, size:-1] = explained + diagonal_matrix(sums["square"] - diagonal(explained))
    learner.sums = Sums(moments, size)
    learnt = (control["gain"] != learner.task.K0).any(axis=(1, 2))
    learner.control = dataclasses.replace(learner.control, **control, account=learnt * TRIAL)
    learner.ledger.target[learnt] = control["gain"][learnt]


def _lists(parts: dict[str, Any]) -> dict[str, Any]:
    return {name: part.tolist() for name, part in parts.items() if isinstance(part, np.ndarray)}


def _arrays(lists: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) for name, value in lists.items()}
