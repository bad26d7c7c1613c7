"""All that the page's process knows: the latest view of the fleet, and what led up to it."""

import asyncio
import time
from collections import defaultdict

from fleetlqr_lab.report import roster
from fleetlqr_lab.web.timeline import Moment, Timeline
from fleetlqr_lab.web.view import Delta, View, Views
from fleetlqr_server.stored.history import known

# A server that has owed a snapshot for this many seconds counts as lost.
_PATIENCE = 10.0


class Board:
    view: View  # once it has `begun`

    def __init__(self) -> None:
        self.begun = asyncio.Event()
        self.asked: float | None = None  # since when a snapshot is owed
        self.started = time.monotonic()
        self.age = 0.0  # of the server at the latest view, which is what timelines go by
        self.fleet = Timeline()
        self.plants: defaultdict[str, Timeline] = defaultdict(Timeline)
        self._views = Views()

    @property
    def stalled(self) -> bool:
        return self.asked is not None and time.monotonic() - self.asked > _PATIENCE

    @property
    def over(self) -> bool:
        return self.begun.is_set() and self.view.over

    def take(self, delta: Delta) -> None:
        self.view = view = self._views.of(delta)
        self.asked, self.age, run = None, time.monotonic() - self.started, view.run
        self.fleet.add(self.age, {"measured": run.measured_ratio, "regret": run.regret})
        for name in self.plants.keys() - view.entries.keys():
            del self.plants[name]
        now = Moment(self.age, max(run.history.step, default=0) if run.history else 0)
        for client in run.clients:
            # Those in the first view are known from the journal, and came at some earlier time.
            if self.begun.is_set() and client.name not in self.plants:
                self.plants[client.name].milestones["arrived"] = now
            timeline, spot = self.plants[client.name], view.placement.spots.get(client.name)
            timeline.follow(now, client, view.concerns[client.name])
            figures = {"measured": known(roster.measured_ratio(client)), "regret": client.regret}
            timeline.add(self.age, figures | {"distance": spot and spot.distance})
        self.begun.set()
