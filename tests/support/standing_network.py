"""A scripted network around a standing fleet. Time is virtual, and chores take some of it."""

import heapq
import itertools
import random
from collections import Counter

from fleetlqr.protocol import codec
from fleetlqr.protocol.messages import Join
from fleetlqr.scenario.resolution import setup_of
from fleetlqr.truth.fleet import Fleet
from fleetlqr_client.simulation.cohort import RemotePlant
from fleetlqr_server.rounds.admission import Modes
from fleetlqr_server.rounds.events import Dismiss
from fleetlqr_server.standing.fleet import StandingFleet
from fleetlqr_server.stored.standing_journal import StandingJournal
from fleetlqr_server.stored.summary import Summariser
from support.network import Faults


class StandingNetwork:
    """A stream keeps its order, as a real one does. A message that is dropped cuts it."""

    def __init__(self, scenario, folder=None, faults=None, seed=0, chore_seconds=0.01):
        self.setup, self.faults = setup_of(scenario), faults or Faults()
        self._folder, self._random, self._chore_seconds = folder, random.Random(seed), chore_seconds
        self._queue, self._order, self._streams = [], itertools.count(), {}
        self.now, self.answers, self.dismissed = 0.0, Counter(), []
        self.modes, self.skew = Modes(), 0.0
        self.plants = {m.name: RemotePlant(scenario, m) for m in Fleet(scenario).members()}
        self.restart()

    def restart(self):
        """As after kill -9: the chore in hand is lost, and so is every stream."""
        stored = {}
        if self._folder is not None:
            journal = StandingJournal(self._folder / "journal.sqlite", self.setup)
            stored = {"membership": journal.load(), "store": journal.store}
        start = stored["membership"].time - self.now if stored else 0.0
        self._start, clocks = start, {"clock": lambda: start + self.now, "calendar": self._date}
        self.fleet = StandingFleet(self.setup, run=self._begin_chore, **clocks, **stored)
        self.fleet.register.set_modes(self.modes, ())
        for name in list(self._streams):
            self._cut(name)

    def _date(self):
        return self.now + self.skew

    def set_modes(self, modes):
        self.modes = modes
        for send in self.fleet.register.set_modes(modes, self._streams):
            self._carry(send.names[0], codec.encode_server(send.message), self._to_client, 0)

    def _begin_chore(self, chore, then):
        fleet = self.fleet
        self._at(self.now + self._chore_seconds, lambda: self.fleet is fleet and then(chore()))

    def connect(self, *names):
        for name in names or self.plants:
            join = Join(
                name, self.setup.dimensions, name.encode() * 4, b"", standing=True, obeys=True
            )
            self.fleet.authorise(join, None)
            self._streams[name] = {"free": self.now}
            self.plants[name].handle(self.fleet.register.welcome(name, self.fleet.welcome))
            self.fleet.join(name)

    def disconnect(self, *names):
        for name in names:
            del self._streams[name]
            self.fleet.leave(name)

    def run(self, seconds):
        end = self.now + seconds
        while True:
            for event in self.fleet.advance():
                if isinstance(event, Dismiss):
                    self.dismissed.append((event.name, event.cause.kind))
                    self.disconnect(event.name)
                else:
                    data = codec.encode_server(event.message)
                    self._carry(event.names[0], data, self._to_client, 0)
            moment = min(
                self._queue[0][0] if self._queue else end, self.fleet.due - self._start + 1e-9, end
            )
            self.now = max(self.now, moment)
            if self._queue and self._queue[0][0] <= self.now:
                heapq.heappop(self._queue)[-1]()
            elif self.now >= end:
                return self.summary()

    def summary(self):
        return Summariser()(self.fleet.snapshot())

    def _at(self, moment, action):
        heapq.heappush(self._queue, (moment, next(self._order), action))

    def _happens(self, probability):
        return self._random.random() < probability

    def _cut(self, name):
        self.disconnect(name)
        self._at(self.now + 2 * self._random.random(), lambda: self.connect(name))

    def _carry(self, name, data, deliver, wait):
        if (stream := self._streams.get(name)) is None:
            return
        delay = 1e-3 + wait + self.faults.delay * self._random.random() ** 4
        stream["free"] = max(stream["free"], self.now + delay)
        self._at(stream["free"], lambda: self._streams.get(name) is stream and deliver(name, data))

    def _to_client(self, name, data):
        if self._happens(self.faults.drop):
            self._cut(name)
            return
        self.answers[name] += 1
        replies = self.plants[name].handle(codec.decode_server(data, self.setup.dimensions))
        wait = self.plants[name].played * self.setup.step_seconds
        for reply in replies:
            for _ in range(1 + self._happens(self.faults.repeat)):
                self._carry(name, codec.encode_client(reply), self._to_server, wait)

    def _to_server(self, name, data):
        if self._happens(self.faults.restart):
            self.restart()
        elif self._happens(self.faults.cut):
            self._cut(name)
        else:
            self.fleet.receive(name, codec.decode_client(data, self.setup.dimensions))
