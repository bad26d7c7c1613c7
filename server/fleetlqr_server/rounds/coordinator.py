"""The server's state machine. Messages and time go in, events come out; it touches nothing else.

A run gathers clients, then for each stage collects their data and runs rounds, then finishes.
Only `advance` moves from one phase to the next: call it after any input, and at time `due`.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from enum import StrEnum
from functools import partial

import numpy as np

from fleetlqr.errors import PeerError
from fleetlqr.maths.randomness import Purpose, stream
from fleetlqr.protocol.messages import Broadcast, Clusters, Finish, Plan, Ready, Update
from fleetlqr.protocol.schedule import stage_length
from fleetlqr.scenario.server_view import Setup
from fleetlqr_server.estimation.interface import Estimator, Outcome
from fleetlqr_server.rounds.admission import check_update
from fleetlqr_server.rounds.attendance import Attendance
from fleetlqr_server.rounds.events import (
    Event,
    Notice,
    RoundClosed,
    Runner,
    Send,
    StageClosed,
    at_once,
)
from fleetlqr_server.rounds.rejections import Rejections

_MISTIMED = ("stale", "early", "repeated")


class Phase(StrEnum):
    GATHERING = "gathering"
    COLLECTING = "collecting"
    AGGREGATING = "aggregating"
    FINISHING = "finishing"
    DONE = "done"
    ABANDONED = "abandoned"


class Coordinator:
    def __init__(
        self,
        setup: Setup,
        estimator: Estimator,
        rejections: Rejections,
        now: float,
        closed: Sequence[StageClosed] = (),
        prior: Clusters | None = None,
        run: Runner = at_once,
    ) -> None:
        self._run = run
        self._prior = prior  # offered to clients beside the run's own clusters
        self._setup, self._network, self._estimator = setup, setup.network, estimator
        self.quorum = max(1, math.ceil(setup.network.quorum * setup.head_count - 1e-9))
        seeded = Clusters(setup.initial_models, (0,) * len(setup.initial_models))
        last = closed[-1] if closed else StageClosed(-1, seeded, {}, {}, 0, [])
        self._rounds = sum(stage.rounds for stage in closed)
        self.phase, self.stage, self.round = Phase.GATHERING, last.stage + 1, 0
        self.clusters, self.assignment = last.clusters, last.assignment
        self.suspicion, self._unlike = dict(last.suspicion), last.unlike
        self._rejections = rejections
        self.attendance = Attendance()
        self._resumed = bool(closed)
        self._pending = set(last.present)  # whom the phase is waiting for
        self._ready: set[str] = set()
        self._updates: dict[str, Update] = {}
        self._heard: set[str] = set()  # who has answered this round, validly or not
        self._abstained: set[str] = set()
        self._estimating = False  # then the round is closed, and its outcome awaited
        self._outcome: Outcome | None = None
        self._events: list[Event] = []
        self._opened = self._roster_changed = self._newest_arrival = now
        self._quorum_reached = math.inf
        self._was_short = False  # whether the last collection closed without a quorum

    @property
    def over(self) -> bool:
        return self.phase in (Phase.DONE, Phase.ABANDONED)

    @property
    def mid_round(self) -> bool:
        """Whether updates are still due, so that only the deadline could move the run on."""
        return self.phase is Phase.AGGREGATING and bool(self._pending) and not self._events

    def join(self, name: str, now: float) -> None:
        """A client has connected, perhaps again: it is told where the run stands."""
        self._roster_changed = now
        if self.attendance.arrived(name):
            self._newest_arrival = now
        self._ready.discard(name)
        if self.phase is Phase.GATHERING:
            self._pending.discard(name)
        elif not self.over:
            self._instruct([name])
            if self.phase is not Phase.AGGREGATING and self.attendance.is_awaited(name, self.stage):
                self._pending.add(name)

    def leave(self, name: str, now: float) -> None:
        waited_since = self._quorum_reached if self.phase is Phase.COLLECTING else self._opened
        # Else a client could hold up every phase, and slip out just before its deadline.
        if name in self._pending and now - waited_since > self._network.deadline / 2:
            self.attendance.missed([name], self.stage)
        self.attendance.connected.discard(name)
        self._ready.discard(name)
        self._pending.discard(name)
        self._roster_changed = now

    def receive(self, name: str, message: Ready | Update, now: float) -> None:
        self.attendance.heard(name)
        try:
            if isinstance(message, Update):
                self._take_update(name, message)
            else:
                self._take_ready(name, message, now)
        except PeerError as error:
            self.reject(name, error)

    def reject(self, name: str | None, error: PeerError) -> None:
        """Count a bad message. It was its sender's answer, so nobody waits for a better one."""
        self._events += self._rejections.add(name, error)
        if name is not None and error.kind not in _MISTIMED:
            self._pending.discard(name)

    def advance(self, now: float) -> list[Event]:
        while now >= self.due:
            self._close_phase(now)
        events, self._events = self._events, []
        return events

    @property
    def due(self) -> float:
        """When the phase will close if nothing more arrives."""
        network = self._network
        match self.phase:
            case Phase.AGGREGATING if self._estimating:
                return math.inf if self._outcome is None else self._opened
            case Phase.AGGREGATING:
                return self._opened + (0 if self._round_is_complete() else network.deadline)
            case Phase.COLLECTING:
                return self._collection_due()
            case Phase.GATHERING:
                return self._gathering_due()
            case Phase.FINISHING:
                return self._opened + (network.deadline if self._pending else 0)
        return math.inf

    def _round_is_complete(self) -> bool:
        if self._pending or len(self._heard) < self.quorum:
            return False
        return self._valid_answers >= self.quorum or self._ready <= self._heard

    @property
    def _valid_answers(self) -> int:
        return len(self._updates) + len(self._abstained)

    def _gathering_due(self) -> float:
        joined = len(self.attendance.connected)
        if self._resumed:
            back = joined >= self.quorum and not self._pending
            return self._newest_arrival + (0 if back else self._network.patience)
        if joined >= self._setup.head_count:
            return self._newest_arrival + self._network.gather
        return self._newest_arrival + self._network.patience if joined >= self.quorum else math.inf

    def _collection_due(self) -> float:
        network = self._network
        earliest = self._opened + network.pause
        steps = stage_length(self._setup.stage_ends, self.stage)
        latest = earliest + network.patience + steps * self._setup.step_seconds
        if len(self._ready) >= self.quorum:
            # Stragglers get as long again as the quorum took, which grows with the stage.
            grace = max(network.deadline, self._quorum_reached - self._opened)
            return max(earliest, self._quorum_reached + grace) if self._pending else earliest
        if self._pending:
            return latest
        if self._was_short and self._ready:
            return earliest
        return max(earliest, min(latest, self._roster_changed) + network.patience)

    def _take_ready(self, name: str, ready: Ready, now: float) -> None:
        if ready.stage != self.stage or self.phase is Phase.GATHERING:
            kind = "stale" if ready.stage < self.stage else "early"
            raise PeerError(kind, f"it is ready for stage {ready.stage} in stage {self.stage}")
        if name in self._ready:
            raise PeerError("repeated", f"it was ready for stage {ready.stage} already")
        self._ready.add(name)
        if len(self._ready) == self.quorum:
            self._quorum_reached = min(self._quorum_reached, now)
        if self.phase is not Phase.AGGREGATING:
            self._pending.discard(name)
        elif name not in self._heard and not self._estimating:
            self._events.append(Send((name,), self._broadcast()))

    def _take_update(self, name: str, update: Update) -> None:
        moment, now = (update.stage, update.round), (self.stage, self.round)
        if moment != now or self.phase is not Phase.AGGREGATING or self._estimating:
            kind = "stale" if moment < now or (moment == now and self._estimating) else "early"
            raise PeerError(kind, f"stage and round {moment} are not open")
        if name in self._heard:
            raise PeerError("repeated", f"stage and round {moment} were answered already")
        self._heard.add(name)
        if update.abstains:
            self._abstained.add(name)
        else:
            models, information = len(self.clusters.models), self._estimator.needs_information
            check_update(update, self._setup.dimensions, models, information=information)
            self._updates[name] = update
        self._pending.discard(name)

    def _close_phase(self, now: float) -> None:
        if self._pending:
            self._say(f"went on without {_some(self._pending)}, not heard from in time")
            if self.phase is not Phase.GATHERING:
                self.attendance.missed(self._pending, self.stage)
        if self.phase is Phase.FINISHING:
            self.phase = Phase.DONE
        elif not self.attendance.connected and self.phase is not Phase.AGGREGATING:
            self.phase = Phase.DONE if self._all_stages_closed else Phase.ABANDONED
        elif self.phase is Phase.GATHERING:
            self._open_stage(now)
        elif self.phase is Phase.COLLECTING:
            self._close_collection(now)
        elif self._outcome is None:
            self._close_round(now)
        else:
            self._adopt(self._outcome, now)

    @property
    def _all_stages_closed(self) -> bool:
        return self.stage == len(self._setup.stage_ends)

    def _open_stage(self, now: float) -> None:
        self.phase = Phase.FINISHING if self._all_stages_closed else Phase.COLLECTING
        self.round, self._opened, self._quorum_reached = 0, now, math.inf
        self._ready = set()
        self._pending = self.attendance.awaited(self.attendance.connected, self.stage)
        self._instruct(sorted(self.attendance.connected))

    def _instruct(self, names: Iterable[str]) -> None:
        groups: defaultdict[int | None, list[str]] = defaultdict(list)
        for name in names:
            groups[self.assignment.get(name)].append(name)
        offered = self.clusters.joined(self._prior)
        for cluster, group in groups.items():
            message = (
                Finish(offered, cluster)
                if self._all_stages_closed
                else Plan(self.stage, offered, cluster, self._exploration(cluster))
            )
            self._events.append(Send(tuple(group), message))

    def _exploration(self, cluster: int | None) -> float | None:
        setup, epoch = self._setup, self._setup.epoch(self.stage)
        if epoch == 1 and setup.learning.first_exploration is not None:
            return setup.learning.first_exploration
        if listed := setup.learning.exploration:
            return listed[min(epoch, len(listed)) - 1]
        even_share = setup.head_count // (setup.clusters or 1)
        members = even_share if cluster is None else self.clusters.members[cluster]
        return self._estimator.exploration(self.stage, max(members, 1))

    def _close_collection(self, now: float) -> None:
        self._was_short = len(self._ready) < self.quorum
        if self._was_short:
            self._say_no_quorum(len(self._ready), "have their data in")
        if self._was_short or not self._estimator.wants_round(self.stage):
            self._close_stage(now)
        else:
            self._open_round(now)

    def _open_round(self, now: float) -> None:
        self.phase, self._opened = Phase.AGGREGATING, now
        self._updates, self._heard, self._abstained = {}, set(), set()
        self._pending = self.attendance.awaited(self._ready, self.stage)
        self._events.append(Send(tuple(sorted(self._ready)), self._broadcast()))

    def _broadcast(self) -> Broadcast:
        return Broadcast(self.stage, self.round, self.clusters.models)

    def _close_round(self, now: float) -> None:
        if self._valid_answers < self.quorum:
            self._say_no_quorum(self._valid_answers, "sent a valid update")
            self._close_stage(now)
            return
        self._rounds += 1
        if not self._updates:
            self._end_round(now, settled=False)
            return
        # Sorting keeps the result independent of the order of arrival.
        names = sorted(self._updates)
        rng = stream(self._setup.seed, Purpose.SERVER, self.stage)
        updates = [self._updates[name] for name in names]
        self._estimating, self._pending = True, set()
        job = partial(self._estimator.step, self.clusters, names, updates, rng, self._rounds)
        self._run(job, partial(setattr, self, "_outcome"))

    def _adopt(self, outcome: Outcome, now: float) -> None:
        names, self._estimating, self._outcome = sorted(self._updates), False, None
        self._events.append(RoundClosed(self._rounds, self.clusters, self._updates, outcome))
        kept = self._clusters_of_abstainers(outcome.clusters)
        self.clusters = outcome.clusters
        labels = zip(names, outcome.assignment.tolist(), strict=True)
        self.assignment = kept | {name: cluster for name, cluster in labels if cluster >= 0}
        self.suspicion.update(dict.fromkeys(self._heard - self._abstained, 1.0))
        suspicion = outcome.unlike if outcome.lying is None else outcome.lying.astype(float)
        self.suspicion.update(zip(names, suspicion.tolist(), strict=True))
        self._unlike = {name: value for name, value in self._unlike.items() if name in kept}
        self._unlike.update(zip(names, outcome.unlike.tolist(), strict=True))
        self._end_round(now, settled=outcome.settled)

    def _clusters_of_abstainers(self, new: Clusters) -> dict[str, int]:
        """Each keeps its own. A method that gives a prior clusters anew, so labels may move."""
        kept = {name: own for name, own in self.assignment.items() if name in self._abstained}
        if not (kept and len(new.models)):
            return {}
        if new.prior is None:
            return kept
        distances = np.linalg.norm(self.clusters.models[:, None] - new.models, axis=(2, 3))
        return {name: int(distances[own].argmin()) for name, own in kept.items()}

    def _end_round(self, now: float, *, settled: bool) -> None:
        self.round += 1
        if settled or self.round >= self._setup.learning.rounds:
            self._close_stage(now)
        else:
            self._open_round(now)

    def _close_stage(self, now: float) -> None:
        self._events.append(
            StageClosed(
                self.stage,
                self.clusters,
                self.assignment,
                dict(self.suspicion),
                self.round,
                sorted(self.attendance.connected),
                self._unlike,
            )
        )
        self.stage += 1
        self._open_stage(now)

    def _say_no_quorum(self, count: int, did: str) -> None:
        self._say(
            f"no quorum: {count} clients {did}, {self.quorum} needed; models stay as they are"
        )

    def _say(self, text: str) -> None:
        self._events.append(Notice(f"epoch {self._setup.epoch(self.stage)}: {text}"))


def _some(names: Collection[str]) -> str:
    listed = ", ".join(repr(name) for name in sorted(names)[:3])
    return listed if len(names) <= 3 else f"{listed} and {len(names) - 3} more"
