"""The page's view of a snapshot: the run as report.html would have it, and who needs attention."""

import time
from dataclasses import dataclass, replace
from typing import Any

from fleetlqr.times import utc_date
from fleetlqr_lab.report.schema import Client, Run
from fleetlqr_lab.web.concerns import concerns_of
from fleetlqr_lab.web.model_map import Placement, placement
from fleetlqr_server.rounds.coordinator import Phase
from fleetlqr_server.snapshot import Member, Snapshot
from fleetlqr_server.stored.summary import Summariser


@dataclass(frozen=True)
class Delta:
    """A snapshot without the members who are as they were in the last one."""

    snapshot: Snapshot
    unchanged: tuple[str, ...]


class Deltas:
    """The server's side. Of a large standing fleet, few members speak between two snapshots."""

    def __init__(self) -> None:
        self._sent: dict[str, Member] = {}

    def of(self, snapshot: Snapshot) -> Delta:
        sent, self._sent = self._sent, (members := snapshot.members)
        changed = {name: new for name, new in members.items() if sent.get(name) is not new}
        return Delta(replace(snapshot, members=changed), tuple(members.keys() - changed.keys()))


@dataclass(frozen=True)
class View:
    snapshot: Snapshot
    time: float
    state: str  # in words
    over: bool
    run: Run
    entries: dict[str, dict[str, Any]]  # by name, as in summary.json
    concerns: dict[str, list[str]]
    placement: Placement


class Views:
    """The page's side. It takes all of a server's deltas, in order."""

    def __init__(self) -> None:
        self._members: dict[str, Member] = {}
        self._summarise = Summariser(utc_date, so_far=True)

    def of(self, delta: Delta) -> View:
        members = {name: self._members[name] for name in delta.unchanged} | delta.snapshot.members
        self._members, snapshot = members, replace(delta.snapshot, members=members)
        summary = self._summarise(snapshot)
        entries = {entry["name"]: entry for entry in summary["clients"]}
        run = Run.model_validate(summary | {"clients": list(map(_client, entries.values()))})
        reports = {name: member.report for name, member in members.items() if member.report}
        placed = placement(run.clients, snapshot.consensus.clusters, snapshot.asked, reports)
        concerns = {c.name: concerns_of(c, placed.spots.get(c.name), snapshot) for c in run.clients}
        words, over = _in_words(snapshot), snapshot.phase == Phase.DONE
        return View(snapshot, time.time(), words, over, run, entries, concerns, placed)


def _client(entry: dict[str, Any]) -> Client:
    """Its matrices are most of a summary, so they are shared rather than validated and copied."""
    light = Client.model_validate(entry | dict.fromkeys("ABK"))
    return light.model_copy(update={name: entry[name] for name in "ABK"})


def _in_words(snapshot: Snapshot) -> str:
    setup, records = snapshot.setup, snapshot.records
    if records is None:
        return "A standing fleet"
    if snapshot.phase == Phase.GATHERING:
        return f"Waiting for {setup.head_count:,} clients"
    if snapshot.phase == Phase.DONE:
        return "The run has finished, and its report.html has the results"
    return f"Epoch {setup.epoch(len(records.stages))} of {setup.epoch(len(setup.stage_ends))}"
