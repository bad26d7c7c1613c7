"""A client's state on disk, from which it resumes. docs/reference/formats.md describes the file."""

import hashlib
import json
import logging
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from fleetlqr.errors import InputError
from fleetlqr.maths.regression import Sums
from fleetlqr.protocol import codec
from fleetlqr.protocol.conditions import Mode
from fleetlqr.protocol.messages import same_period
from fleetlqr.storage.atomic import make_folder, write_atomically
from fleetlqr_client.connection.migration import migrated
from fleetlqr_client.learning.algorithm1 import PaperPolicy
from fleetlqr_client.learning.learner import Data, Learner
from fleetlqr_client.learning.policy import Proposal, Task
from fleetlqr_client.supervision.assessment import Offer, Phase
from fleetlqr_client.supervision.comparison import Evidence
from fleetlqr_client.supervision.reference import Reference, Steps
from fleetlqr_client.supervision.trials import Trials

log = logging.getLogger("fleetlqr")

FORMAT = 5
NOT_STANDING = "belongs to a standing fleet, and this server's run has a horizon"
_READABLE = range(1, FORMAT + 1)


def _steps(values: list[Any]) -> Steps:
    steps = Steps._make(values)
    return steps._replace(inputs=np.array(steps.inputs))


# The schema. A change to these names is a new format.
_PROPOSAL = "gain", "aim", "dither", "estimate", "learnt", "optimal", "pooled", "aborted"
_TRIALS = (
    *("left", "phase", "measuring", "part", "level", "offer", "had_feedback", "age", "mean_input"),
    *("reference", "stirred_until", "leftover", "inherited", "excess", "fallbacks"),
)
_PARTS = {
    "authority": ("size", "reach", "share"),
    "comparison": (
        *("spell", "wait", "cost", "tried", "before", "latest", "played"),
        *("evidence", "proven", "improved"),
    ),
    "rests": ("length", "until", "served", "debt"),
    "transient": ("baseline", "jump", "announced", "steps", "steady"),
}
_DECODERS: dict[str, Callable[[Any], Any]] = {
    "phase": Phase,
    "mean_input": np.array,
    "offer": Offer._make,
    "reference": lambda values: Reference(*values),  # format 4 has no `scatter`
    "evidence": Evidence._make,
    "part": _steps,
    "steps": _steps,
}


class Resumed(NamedTuple):
    trials: Trials
    stage: int
    own_baseline: bool  # whether the `trials` are against the user's controller
    simulated: dict[str, Any] | None  # a simulated plant's scenario, state and random stream


class StateFile:
    """Reads the file at once, so that a bad one is refused before the client joins."""

    def __init__(self, folder: Path, name: str, period: float | None = None) -> None:
        # The digest keeps apart names that are cut short or differ only in case.
        stem = f"{quote(name, safe='')[:64]}-{_digest(name)[:8]}"
        self._path, self._period = folder / f"{stem.lstrip('.')}.json", period
        self._written: bytes | None = None  # by the last save
        self._shared = False  # whether another client has been found to write there too
        try:
            make_folder(folder)
            self._stored = self._read()
            if self._stored and (saved := self._stored.get("period")):
                self._compare_period(saved)
        except OSError as error:
            raise InputError(f"cannot use {error.filename} for state: {error.strerror}") from None

    def _compare_period(self, saved: float) -> None:
        """A model holds for one period only. That of another waits under another name."""
        if self._period is None:
            self._period = saved
        elif not same_period(saved, self._period):
            kept, own = (
                self._path.with_suffix(f".every-{t:g}s.json") for t in (saved, self._period)
            )
            self._path.replace(kept)
            if own.exists():
                own.replace(self._path)
            self._stored = self._read()
            outcome = "goes on from earlier state" if self._stored else "starts afresh"
            text = "the saved state is for a period of %g s, not %g s, so learning %s"
            log.warning(text + "; it is kept as %s", saved, self._period, outcome, kept)

    @property
    def exists(self) -> bool:
        """Whether it did at the start."""
        return self._stored is not None

    @property
    def standing(self) -> bool:
        """Whether it was saved in a standing fleet, or alone."""
        return self._stored is not None and bool(self._stored.get("standing"))

    @property
    def mode(self) -> Mode:
        """The operator's last order."""
        return Mode((self._stored or {}).get("mode", Mode.LEARN))

    def restore(self, learner: Learner) -> Resumed | None:
        """Give the learner back what it had; None for a new run.

        A plant's own data holds in any standing fleet, whichever server it was saved under. It
        also holds for another Q, R or K0, but the gain must then be found and proven again.
        """
        stored, task, welcome = self._stored, learner.task, learner.conversation.welcome
        if stored is None or (stored["finished"] and stored["run"] != welcome.run):
            return None
        if self.standing and not welcome.standing:
            raise self.refused(NOT_STANDING)
        if not self.standing and stored["run"] != welcome.run:
            raise self.refused("belongs to an unfinished run that is not this server's")
        shape = np.shape(stored.get("proposal", stored.get("control"))["estimate"])[1:]
        if (saved := stored.get("disturbances", 0)) != task.disturbances:
            raise self.refused(f"is for disturbances={saved}, not {task.disturbances}")
        if shape != task.dimensions.model:
            raise self.refused(f"is not for a plant with {task.dimensions}")
        if "proposal" not in stored:
            stored = migrated(stored, task, for_good=isinstance(learner.policy, PaperPolicy))
        sums = Sums(np.array(stored["moments"]), task.dimensions.regressors)
        learner.data = Data(sums, np.array(stored["loaded"]), stored["inflation"])
        if self.standing:
            clusters = codec.clusters_from_text(stored["clusters"], task.dimensions)
            learner.conversation.clusters = clusters
        proposal = {name: np.array(stored["proposal"][name]) for name in _PROPOSAL}
        trials = Trials.first(task.tuning)
        if stored["simulated"] is not None or stored["task"] == _settings(task):
            learner.proposal, trials = Proposal(**proposal), _decoded(trials, stored["trials"])
        else:
            learner.proposal = replace(learner.proposal, estimate=proposal["estimate"])
        return Resumed(
            trials, stored["stage"], stored.get("own_baseline", False), stored["simulated"]
        )

    def save(
        self,
        learner: Learner,
        trials: Trials,
        simulated: dict[str, Any] | None = None,
        *,
        own_baseline: bool = False,
        mode: Mode = Mode.LEARN,
    ) -> None:
        conversation, data = learner.conversation, learner.data
        welcome = conversation.welcome
        state = {
            "run": welcome.run,
            "standing": welcome.standing,
            "finished": not welcome.standing and conversation.stage == len(welcome.stage_ends),
            "stage": conversation.stage,
            "period": self._period,
            "disturbances": learner.task.disturbances,
            "task": _settings(learner.task),
            "clusters": codec.clusters_as_text(conversation.clusters) if welcome.standing else None,
            "moments": data.sums.moments.tolist(),
            "loaded": data.loaded.tolist(),
            "inflation": data.inflation,
            "proposal": {name: getattr(learner.proposal, name).tolist() for name in _PROPOSAL},
            "trials": _encoded(trials),
            "own_baseline": own_baseline,
            "mode": mode,
            "simulated": simulated,
        }
        content = {"format": FORMAT, "digest": _digest(state), "client": state}
        self._look_for_another_writer()
        write_atomically(self._path, encoded := json.dumps(content).encode())
        self._written = encoded

    def _look_for_another_writer(self) -> None:
        """A lock would refuse a program that has dropped a controller without closing it."""
        with suppress(OSError):
            if self._written and not self._shared and self._path.read_bytes() != self._written:
                self._shared = True
                log.warning("another client writes %s too; give each its own name", self._path)

    def _read(self) -> Any:
        if not self._path.exists():
            return None
        try:
            content = json.loads(self._path.read_bytes())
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
            "Remove it, or choose another state folder"
        )


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _settings(task: Task) -> list[object]:
    """What a gain and its proof rest on, besides the data."""
    return [part.tolist() for part in (task.Q, task.R, task.K0)]


def _encoded(trials: Trials) -> dict[str, Any]:
    def fields(owner: object, names: tuple[str, ...]) -> dict[str, Any]:
        # The control thread goes on writing, so each owner is copied in one go.
        owner = copy(owner)
        return {name: _plain(getattr(owner, name)) for name in names}

    parts = {part: fields(getattr(trials, part), names) for part, names in _PARTS.items()}
    return fields(trials, _TRIALS) | parts


def _decoded(owner: Any, stored: dict[str, Any]) -> Any:
    """The `owner`, with the fields that were stored."""

    def field(name: str, value: Any) -> Any:
        if name in _PARTS:
            return _decoded(getattr(owner, name), value)
        return _DECODERS[name](value) if name in _DECODERS else value

    return replace(owner, **{name: field(name, value) for name, value in stored.items()})


def _plain(value: Any) -> Any:
    """With lists for arrays and tuples, as JSON has it."""
    return [*map(_plain, value)] if isinstance(value, tuple) else np.asarray(value).tolist()
