"""The standing server's state machine. Messages and time go in, messages come out.

A *chore* pools the latest reports and stores the result. With many members that takes seconds, so
it works on a copy, wherever `run` puts it, while reports go on being answered.
"""

import logging
import math
from collections.abc import Callable, Collection, Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from fleetlqr.errors import PeerError
from fleetlqr.maths.arrays import Array
from fleetlqr.protocol.messages import ClientMessage, Clusters, Join, Plan, Telemetry, Update
from fleetlqr.protocol.schedule import report_interval
from fleetlqr.scenario.server_view import Setup
from fleetlqr_server.estimation.interface import reported_fits
from fleetlqr_server.estimation.pooling.contradiction import self_contradicting
from fleetlqr_server.estimation.pooling.estimator import RcsiPlus
from fleetlqr_server.rounds.admission import Register, check_update
from fleetlqr_server.rounds.events import Dismiss, Runner, Send, at_once
from fleetlqr_server.snapshot import Consensus, Member, Snapshot, Tallies
from fleetlqr_server.standing.membership import Membership
from fleetlqr_server.standing.repooling import pooled

log = logging.getLogger("fleetlqr")

# A report waits this many seconds for the chore that pools it, then gets the clusters as they are.
_PATIENCE = 0.25
# Chores leave the processor alone for this share of the time that they take.
_REST = 0.5
_KEEP_DAYS, _DAY = 90, 86_400
# Ages are checked, and the clock is stored, this many times in the life of a report, or this often.
_SWEEPS, _SWEEP_SECONDS = 100, 600


class _Asked(NamedTuple):
    """The plan that a connection's next report must answer."""

    stage: int
    clusters: Clusters


class StandingFleet:
    """Call `advance` after any input, and at time `due`.

    Ages go by the `clock`, which must go on from `membership.time` and never jump. The `calendar`
    may be wrong, and only dates what is shown.
    """

    over = mid_round = False

    def __init__(
        self,
        setup: Setup,
        clock: Callable[[], float],
        membership: Membership | None = None,
        store: Callable[[Membership], None] = lambda membership: None,
        prior: Clusters | None = None,
        run: Runner = at_once,
        calendar: Callable[[], float] | None = None,
    ) -> None:
        self.setup, self.clock, self._calendar = setup, clock, calendar or clock
        self.membership = membership or Membership.empty(setup.dimensions)
        self.welcome = setup.welcome(self.membership.run)
        self.connected: dict[str, _Asked] = {}
        self.tallies = Tallies(clock(), clock(), self.membership.rejections.by_kind.copy())
        self.estimator, self._store, self._prior, self._run = RcsiPlus(setup), store, prior, run
        self._offered = self.membership.consensus.clusters.joined(prior)
        self._keep = _DAY * (setup.network.keep_days or _KEEP_DAYS)
        self._removed: Collection[str] = ()
        self._waiting: dict[str, float] = {}  # for an answer, until when; the earliest first
        self._outbox: list[Send | Dismiss] = []
        self._unstored = self._unpooled = self._busy = False
        self._rested = self._next_sweep = -math.inf

    @property
    def register(self) -> Register:
        return self.membership.register

    def copy(self) -> Membership:
        return self.membership.copy(self.clock(), self._calendar())

    def snapshot(self) -> Snapshot:
        return replace(
            self.copy().snapshot(self.setup),
            connected=frozenset(self.connected),
            silent=frozenset(self._overdue()),
            tallies=deepcopy(self.tallies),
        )

    def authorise(self, join: Join, certified_name: str | None) -> None:
        if join.name in self._removed:
            raise _removal(join.name)
        self.membership.register.admit(join, certified_name, self.setup)

    def join(self, name: str) -> None:
        self._amend(name)
        self._answer(name, 0)

    def leave(self, name: str) -> None:
        self._waiting.pop(name, None)
        if self.connected.pop(name, None) is not None:
            self._amend(name)

    def receive(self, name: str, message: ClientMessage) -> None:
        if name not in self.connected:
            return
        try:
            if isinstance(message, Telemetry):
                member = self.membership.members[name]
                self.tallies.add_telemetry(member.telemetry, message)
                self.membership.members[name] = replace(member, telemetry=message)
                self._unstored |= message.mode is not member.mode
            elif isinstance(message, Update):
                self._take_report(name, message)
            else:
                raise PeerError("malformed", "a standing fleet takes only reports and telemetry")
        except PeerError as error:
            self.reject(name, error)

    def reject(self, name: str | None, error: PeerError) -> None:
        for notice in self.membership.rejections.add(
            name if name in self.membership.members else None, error
        ):
            log.warning("%s", notice.text)

    def remove(self, names: Collection[str]) -> None:
        """Drop these members and their reports, and keep them out. All other names may join."""
        self._removed = names
        for name in sorted(self.membership.members.keys() & names):
            self._waiting.pop(name, None)
            if self.connected.pop(name, None) is not None:
                self._outbox.append(Dismiss(name, _removal(name)))
            self._drop(name)
            log.info("removed %r", name)

    def _overdue(self) -> Iterator[str]:
        """Who is connected, and has not reported in the time that its steps should have taken."""
        setup, now = self.setup, self.clock()
        for name in self.connected:
            member = self.membership.members[name]
            steps = report_interval(member.report.samples if member.report else 0)
            if now - member.seen > setup.network.patience + steps * setup.step_seconds:
                yield name

    @property
    def due(self) -> float:
        chore = self._rested if self._unstored and not self._busy else math.inf
        return min(chore, self._next_sweep, next(iter(self._waiting.values()), math.inf))

    def advance(self) -> Iterator[Send | Dismiss]:
        now = self.clock()
        if now >= self._next_sweep:
            self._sweep(now)
        if self._unstored and not self._busy and now >= self._rested:
            self._busy = True
            self._run(self.chore(), partial(self._adopt, now, dict(self._waiting)))
        while self._waiting and (first := next(iter(self._waiting.items())))[1] <= now:
            self._answer(first[0], self.connected[first[0]].stage + 1)
        outbox, self._outbox = self._outbox, []
        return iter(outbox)

    def chore(self) -> Callable[[], Consensus]:
        """What brings the clusters and the store up to now. It touches nothing of this object."""
        membership, unpooled = self.copy(), self._unpooled
        self._unstored = self._unpooled = False

        def work() -> Consensus:
            if unpooled:
                seed = self.setup.seed
                membership.consensus = pooled(
                    self.estimator, membership.consensus, membership.members, seed
                )
            self._store(membership)
            return membership.consensus

        return work

    def _adopt(self, began: float, waiting: dict[str, float], consensus: Consensus) -> None:
        now = self.clock()
        if consensus.poolings > self.membership.consensus.poolings:
            self.tallies.add_round(now - began, now)
        self.tallies.add_save(now)
        self.membership.consensus, self._offered = consensus, consensus.clusters.joined(self._prior)
        self._busy, self._rested = False, now + _REST * (now - began)
        for name, until in waiting.items():
            if self._waiting.get(name) == until:
                self._answer(name, self.connected[name].stage + 1)

    def _take_report(self, name: str, update: Update) -> None:
        """A bad one is answered too, and takes the place of the last good one. An abstention
        leaves that one in force."""
        asked, now = self.connected[name], self.clock()
        if update.stage != asked.stage or name in self._waiting:
            kind = "early" if update.stage > asked.stage else "stale"
            raise PeerError(kind, f"report {update.stage} was not asked for")
        self._waiting[name] = now + _PATIENCE
        if update.abstains:
            self._amend(name)
            return
        self._amend(name, report=None, reported=now, suspicion=1.0)
        self._unpooled = True
        models = asked.clusters.models
        check_update(update, self.setup.dimensions, len(models), information=True)
        fits: Array = reported_fits(asked.clusters, [update])
        suspicion = float(self_contradicting(models, fits, [update])[0])
        report = replace(update, residuals=update.residuals[:0], gradient=fits[0])
        self._amend(name, report=report, suspicion=suspicion)

    def _answer(self, name: str, stage: int) -> None:
        self._waiting.pop(name, None)
        self.connected[name] = _Asked(stage, self._offered)
        cluster = self.membership.consensus.assignment.get(name)
        self._outbox.append(Send((name,), Plan(stage, self._offered, cluster, None)))

    def _amend(self, name: str, **changes: object) -> None:
        members = self.membership.members
        changes |= {"seen": self.clock(), "date": self._calendar()}
        members[name] = replace(members.get(name) or Member(), **changes)  # type: ignore[arg-type]
        self._unstored = True

    def _drop(self, name: str) -> None:
        self.membership.drop(name)
        self._unstored = self._unpooled = True

    def _sweep(self, now: float) -> None:
        """Forget old reports, and members that have been away for as long."""
        members = self.membership.members
        self._unstored |= self._next_sweep > -math.inf
        self._next_sweep = now + min(self._keep / _SWEEPS, _SWEEP_SECONDS)
        for name, member in list(members.items()):
            if name not in self.connected and member.seen < now - self._keep:
                self._drop(name)
            elif member.report is not None and member.reported < now - self._keep:
                members[name] = replace(member, report=None)
                self._unstored = self._unpooled = True


def _removal(name: str) -> PeerError:
    return PeerError("removed", f"the operator has removed {name!r} from this fleet")
