"""Whole runs as released peers put them on the wire, replayed to today's server and clients.

A line of tests/stored/*/wire is a client's name, > or < for to or from the server, and hex.
"""

from collections import defaultdict, deque
from dataclasses import replace

import numpy as np
import pytest

from fleetlqr import load_scenario
from fleetlqr.protocol import codec
from fleetlqr.protocol.messages import Broadcast, Join, Update
from fleetlqr.scenario.resolution import setup_of
from fleetlqr.truth.fleet import Fleet
from fleetlqr_client.simulation.cohort import RemotePlant
from fleetlqr_server.estimation.registry import estimator_for
from fleetlqr_server.federation import Federation
from support.runs import ROOT


class Exchange:
    def __init__(self, path):
        self.method = path.stem
        self.scenario = load_scenario(
            path.parents[1] / "scenario.toml", {"learning.method": self.method}
        )
        self.setup = setup_of(self.scenario)
        self.lines = [
            (name, way, bytes.fromhex(data))
            for name, way, data in map(str.split, path.read_text().splitlines())
        ]

    def messages(self, way):
        decode = codec.decode_client if way == ">" else codec.decode_server
        by_name = defaultdict(deque)
        for name, _, data in (line for line in self.lines if line[1] == way):
            by_name[name].append(decode(data, self.setup.dimensions))
        return by_name


@pytest.fixture(params=sorted(ROOT.glob("tests/stored/*/wire/*")), ids=lambda path: path.stem)
def exchange(request):
    return Exchange(request.param)


def test_every_message_is_read_whole(exchange):
    for _, way, data in exchange.lines:
        if way == ">":
            assert codec.encode_client(codec.decode_client(data, exchange.setup.dimensions)) == data
        else:
            assert codec.encode_server(codec.decode_server(data, exchange.setup.dimensions)) == data


def test_released_clients_get_the_same_models_from_todays_server(exchange):
    federation = Federation(exchange.setup, estimator_for(exchange.setup), lambda: 0.0)
    sent, recorded = defaultdict(list), {}
    for name, way, data in exchange.lines:
        if way == "<":
            recorded[name] = codec.decode_server(data, exchange.setup.dimensions)
        else:
            message = codec.decode_client(data, exchange.setup.dimensions)
            if isinstance(message, Update) and len(message.residuals):
                # The client would have taken its gradient at the models that it was sent today.
                moved = (recorded[name].models - sent[name][-1].models)[message.residuals.argmin()]
                message = replace(message, gradient=message.gradient + moved)
            if isinstance(message, Join):
                federation.authorise(message, None)
                federation.join(name)
                sent[name].append(federation.welcome)
            else:
                federation.receive(name, message)
            for send in federation.advance():
                for receiver in send.names:
                    sent[receiver].append(send.message)
    summary = federation.summary()
    assert (summary["finished"], summary["rejected"]) == (True, {})
    for name, released in exchange.messages("<").items():
        assert list(map(type, sent[name])) == list(map(type, released))
        assert sent[name][0].stage_ends == released[0].stage_ends
        models = sent[name][-1].clusters.models
        np.testing.assert_allclose(models, released[-1].clusters.models, atol=1e-3)


def test_todays_clients_answer_a_released_server_in_kind(exchange):
    heard, answered = exchange.messages("<"), exchange.messages(">")
    for member in Fleet(exchange.scenario).members():
        plant, released = RemotePlant(exchange.scenario, member), answered[member.name]
        assert isinstance(released.popleft(), Join)
        for message in heard[member.name]:
            for reply in plant.handle(message):
                twin = released.popleft()
                assert (type(reply), reply.stage) == (type(twin), twin.stage)
                if isinstance(message, Broadcast) and exchange.method == "rcsi":
                    np.testing.assert_allclose(reply.gradient, twin.gradient, atol=1e-9)
        assert not released
