"""A scripted network around the socket-free core. Time is virtual, so nothing sleeps."""

import heapq
import itertools
import math
import random
from dataclasses import dataclass

from fleetlqr.errors import PeerError
from fleetlqr.protocol import codec
from fleetlqr.scenario.resolution import setup_of
from fleetlqr.truth.fleet import Fleet
from fleetlqr_client.simulation.cohort import RemotePlant
from fleetlqr_server.estimation.registry import estimator_for
from fleetlqr_server.federation import Federation
from fleetlqr_server.rounds.admission import Modes
from fleetlqr_server.stored.journal import Journal


@dataclass(frozen=True)
class Faults:
    """Probabilities per message, and the greatest delay in seconds. Delays also reorder."""

    drop: float = 0.0
    repeat: float = 0.0
    delay: float = 0.0
    restart: float = 0.0
    cut: float = 0.0


class Network:
    def __init__(self, scenario, folder, faults=None, seed=0, *, journalled=False):
        self._scenario, self.setup = scenario, setup_of(scenario)
        self._path = folder / "journal.sqlite"
        self._faults, self._random = faults or Faults(), random.Random(seed)
        self._journalled = journalled or self._faults.restart
        self._queue, self._order = [], itertools.count()
        self.now, self.restarts = 0.0, 0
        self.plants = {m.name: RemotePlant(scenario, m) for m in Fleet(scenario).members()}
        self.lag = {}  # seconds that a client takes to answer; infinite for a silent one
        self._streams, self._modes = {}, Modes()
        self._start_server()

    def _start_server(self):
        journal = Journal(self._path, self._scenario, self.setup.dimensions)
        store = journal.store if self._journalled else lambda state: None
        estimator = estimator_for(self.setup)
        self.federation = Federation(self.setup, estimator, lambda: self.now, journal.load(), store)
        self.federation.register.set_modes(self._modes, ())
        self.federation.store()

    def set_modes(self, modes):
        self._modes = modes
        for send in self.federation.register.set_modes(modes, self._streams):
            self._to_client(
                name := send.names[0], self._streams[name], codec.encode_server(send.message)
            )

    def at(self, moment, action, *arguments):
        heapq.heappush(self._queue, (moment, next(self._order), action, arguments))

    def connect(self, *names):
        for name in names or self.plants:
            self._streams[name] = object()
            self.plants[name].handle(
                self.federation.register.welcome(name, self.federation.welcome)
            )
            self.federation.join(name)

    def disconnect(self, *names):
        for name in names:
            del self._streams[name]
            self.federation.leave(name)

    def run(self):
        for _ in range(100_000):
            for send in self.federation.advance():
                for name in send.names:
                    self._carry(name, codec.encode_server(send.message), self._to_client, 0)
            coordinator = self.federation.coordinator
            if coordinator.over:
                return self.federation.summary()
            if self._queue and self._queue[0][0] <= coordinator.due:
                self.now, _, action, arguments = heapq.heappop(self._queue)
                action(*arguments)
            else:
                self.now = coordinator.due
                assert math.isfinite(self.now), "the run waits for ever"
        raise AssertionError("the run does not end")

    def _happens(self, probability):
        return self._random.random() < probability

    def _carry(self, name, data, deliver, lag):
        faults = self._faults
        copies = 0 if self._happens(faults.drop) else 1 + self._happens(faults.repeat)
        for _ in range(copies if math.isfinite(lag) else 0):
            delay = 1e-3 + lag + faults.delay * self._random.random() ** 4
            self.at(self.now + delay, deliver, name, self._streams[name], data)

    def _to_client(self, name, stream, data):
        if self._streams.get(name) is not stream:
            return
        try:
            replies = self.plants[name].handle(codec.decode_server(data, self.setup.dimensions))
        except PeerError:
            return
        for reply in replies:
            self._carry(name, codec.encode_client(reply), self._to_server, self.lag.get(name, 0))

    def _to_server(self, name, stream, data):
        if self._streams.get(name) is not stream:
            return
        if self.restarts < 5 and self._happens(self._faults.restart):
            self.restarts += 1
            lost, self._streams = self._streams, {}
            self._start_server()
            for other in lost:
                self.at(self.now + 30 * self._random.random(), self.connect, other)
        elif self._happens(self._faults.cut):
            self.disconnect(name)
            self.at(self.now + 30 * self._random.random(), self.connect, name)
        else:
            self.federation.receive(name, codec.decode_client(data, self.setup.dimensions))
