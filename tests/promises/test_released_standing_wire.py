"""A standing fleet with lags as release 0.5 put it on the wire, replayed to today's peers.

Three `Controller`s took one turn each at `play`, on `server --standing --states 2 --inputs 1
--lags 1`. A line of the recording is a client's name, > or < for to or from the server, and hex.
"""

import itertools
import logging
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import grpc
import numpy as np
import pytest

from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol import codec
from fleetlqr.protocol.messages import Join, Plan, Telemetry, Update
from fleetlqr.scenario.resolution import setup_of
from fleetlqr_client import Controller
from fleetlqr_client.tuning import DEFAULT_TUNING
from fleetlqr_server.standing.fleet import StandingFleet
from support.runs import ROOT, scenario

RECORDING = ROOT / "tests/stored/format-4/standing-wire.txt"
LINES = [
    (name, way, bytes.fromhex(data))
    for name, way, data in map(str.split, RECORDING.read_text().splitlines())
]
DIMENSIONS = Dimensions(2, 1, lags=1)
TASK = {"Q": np.diag([100.0, 1]), "R": [[1.0]], "K0": [[-0.1, 0]], "lags": 1, "period": 0.1}
# The input acts one step late, so a model needs its lag. Columns: x(t), x(t−1), u(t−1), u(t).
A, B = np.array([[0.9, 0.1], [-0.1, 0.6]]), np.array([[0.0], [0.5]])
TRUTH = np.hstack([A, np.zeros((2, 2)), B, np.zeros((2, 1))])


def recorded(name, way):
    return [data for *line, data in LINES if line == [name, way]]


def decoded(way, data):
    return (codec.decode_client if way == ">" else codec.decode_server)(data, DIMENSIONS)


def play(controller, steps):
    rng, x, late = np.random.default_rng(0), np.zeros(2), np.zeros(1)
    for _ in range(steps):
        x, late = A @ x + B @ late + 0.1 * rng.standard_normal(2), controller.step(x)


@contextmanager
def released_server(name):
    """Gives its address and what it hears. It says what `name` was told, each in its turn."""
    heard, script = [], recorded(name, "<")

    def session(requests, context):
        for data in requests:
            heard.append(message := decoded(">", data))
            if isinstance(message, Join):
                yield from script[:2]
            elif isinstance(message, Update):
                yield script[message.stage + 2]

    methods = {"Session": grpc.stream_stream_rpc_method_handler(session)}
    handler = grpc.method_handlers_generic_handler("fleetlqr.v1.Federation", methods)
    server = grpc.server(ThreadPoolExecutor(2), [handler])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        yield f"127.0.0.1:{port}", heard
    finally:
        server.stop(None).wait()


def test_every_message_is_read_whole():
    for _, way, data in LINES:
        encode = codec.encode_client if way == ">" else codec.encode_server
        assert encode(decoded(way, data)) == data


def test_released_controllers_get_the_same_plans_from_todays_server():
    keys = {"schedule.standing": True, "fleet.states": 2, "fleet.inputs": 1, "fleet.lags": 1}
    now = 0.0
    fleet = StandingFleet(setup_of(scenario(keys)), lambda: now)
    sent, released = defaultdict(list), defaultdict(list)
    for name, way, data in LINES:
        message, now = decoded(way, data), now + 1
        if way == "<":
            released[name].append(message)
            continue
        if isinstance(message, Update) and len(message.residuals):
            # The client would have taken its gradient at the models that it was sent today.
            moved = released[name][-1].clusters.models - sent[name][-1].clusters.models
            gradient = message.gradient + moved[message.residuals.argmin()]
            message = replace(message, gradient=gradient)
        if isinstance(message, Join):
            fleet.authorise(message, None)
            fleet.join(name)
            sent[name].append(fleet.welcome)
        else:
            fleet.receive(name, message)
        for send in fleet.advance():
            for receiver in send.names:
                sent[receiver].append(send.message)

    assert not fleet.membership.rejections.by_kind
    assert list(sent) == ["ada", "bob", "cyd"]
    for name, (welcome, *plans) in released.items():
        assert replace(sent[name][0], run=welcome.run) == welcome
        for today, then in zip(sent[name][1:], plans, strict=True):
            assert (type(today), today.stage, today.cluster) == (Plan, then.stage, then.cluster)
        today, then = sent[name][-1].clusters, plans[-1].clusters
        assert today.members == then.members
        np.testing.assert_allclose(today.models, then.models, atol=1e-3)
        np.testing.assert_allclose(today.prior.noise, then.prior.noise, rtol=0.1)
        assert fleet.membership.members[name].telemetry.condition.lags == 1


@pytest.mark.parametrize("name", ["ada", "cyd"], ids=["the first", "a newcomer"])
def test_todays_controller_answers_a_released_server_in_kind(name, caplog):
    with (
        released_server(name) as (address, heard),
        Controller.connect(address, name=name, wait=True, seed=0, **TASK) as controller,
    ):
        play(controller, 300)
        assert controller.status.connected

    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    (join, *reports), twin = heard, decoded(">", recorded(name, ">")[0])
    assert replace(join, token=twin.token, instance=twin.instance, obeys=False) == twin
    assert len(reports) >= 10
    in_turn = itertools.product(range(len(reports) // 2), [Telemetry, Update])
    assert [(report.stage, type(report)) for report in reports] == list(in_turn)
    plans = [decoded("<", data) for data in recorded(name, "<")[1:]]
    for update in reports[1::2]:
        assert len(update.residuals) == len(plans[update.stage].clusters.models)
        assert (update.gram.shape, update.noise.shape) == ((6, 6), (2,))
    # The released server takes the nearest model plus the gradient for the plant's own fit.
    nearest = plans[update.stage].clusters.models[update.residuals.argmin()]
    np.testing.assert_allclose(nearest + update.gradient, TRUTH, atol=0.2)


def test_todays_controller_starts_from_a_released_servers_clusters():
    def error(address):
        with Controller.connect(address, name="cyd", wait=True, seed=0, **TASK) as controller:
            play(controller, DEFAULT_TUNING.opening + 40)
            return np.abs(np.hstack([controller.model.A, controller.model.B])[:2] - TRUTH).max()

    with released_server("cyd") as (address, _):
        assert error(address) < 0.15 < error(None)
