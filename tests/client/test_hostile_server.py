"""A false server can end a client's run with a message, but cannot crash it."""

import math
from dataclasses import replace

import grpc
import numpy as np
import pytest

from fleetlqr import InputError, RunError
from fleetlqr.protocol import codec, limits
from fleetlqr.protocol.messages import (
    Broadcast,
    Clusters,
    Finish,
    Plan,
    Prior,
    Ready,
    Update,
    Welcome,
)
from fleetlqr.protocol.methods import METHODS
from fleetlqr.truth.fleet import Fleet
from fleetlqr_client.connection.identity import token_for
from fleetlqr_client.connection.link import Endpoint
from fleetlqr_client.simulation.remote import run_plants
from support.peers import DIMENSIONS, TINY, false_server, in_loop
from support.runs import scenario

WELCOME = Welcome("run", "rcsi", (50, 100), 25.0, 15.0)
NONE = Clusters.none(DIMENSIONS)
FIRST, FINISH = Plan(0, NONE, None, 0.1), Finish(NONE, None)


def models(value, count=1):
    return np.full((count, *DIMENSIONS.model), value, float)


def clusters(value, prior=None):
    return Clusters(models(value), (1,), prior)


def prior(uncertainty=1.0, spread=0.0, noise=1.0, direction=None, rank=2):
    directions = None if direction is None else models(direction, rank)[None]
    return Prior(uncertainty * np.eye(3)[None], np.full(3, spread), np.full(2, noise), directions)


async def follow(*script, status=None):
    """Runs a plant against a server that sends `script`. Gives what the plant said."""
    heard, last = [], Ready(len(WELCOME.stage_ends))

    async def session(_requests, context):
        await context.read()
        for message in script:
            data = message if isinstance(message, bytes) else codec.encode_server(message)
            await context.write(data)
        while FINISH in script and isinstance(data := await context.read(), bytes):
            heard.append(codec.decode_client(data, DIMENSIONS))
            if heard[-1] == last:
                break
        if status:
            await context.abort(*status)

    tiny = scenario(TINY)
    async with false_server(Session=grpc.stream_stream_rpc_method_handler(session)) as address:
        await run_plants(tiny, Fleet(tiny).members()[:1], Endpoint(address, give_up=10))
    return heard


@in_loop
async def test_bad_messages_are_ignored(caplog):
    bad = [
        b"",
        b"\xff" * 9,
        WELCOME,
        Plan(2, NONE, None, 0.1),
        Plan(1, NONE, 0, 0.1),
        *(Plan(1, NONE, None, level) for level in (math.nan, -1.0, math.inf)),
        *(Plan(1, clusters(value), 0, 0.1) for value in (math.nan, math.inf, 1e200)),
        Plan(1, Clusters(np.zeros(5), (1,)), 0, 0.1),
        Plan(1, Clusters(models(0), (1, 2)), 0, 0.1),
        Plan(1, clusters(0, prior(noise=-1.0)), 0, 0.1),
        Plan(1, clusters(0, prior(uncertainty=math.nan)), 0, 0.1),
        *(Plan(1, clusters(0, prior(direction=d)), 0, 0.1) for d in (math.nan, math.inf, 1e40)),
        *(Plan(1, clusters(0, prior(spread=s, direction=9)), 0, 0.1) for s in (-1.0, math.nan)),
        Plan(1, clusters(0, prior(direction=1, rank=limits.DIRECTIONS + 1)), 0, 0.1),
        Finish(clusters(math.nan), None),
        Finish(clusters(0), 2**32 - 1),
        Broadcast(1, 0, models(0)),
        Broadcast(0, 0, models(math.nan)),
        Broadcast(0, 0, models(0, limits.CLUSTERS + 1)),
    ]
    expected = await follow(WELCOME, FIRST, FINISH)
    heard = await follow(WELCOME, Broadcast(0, 0, models(0)), FIRST, *bad * 10, FINISH)
    assert list(map(codec.encode_client, heard)) == list(map(codec.encode_client, expected))
    assert (
        caplog.text.count("ignored a message from the server") == (10 * len(bad) + 1).bit_length()
    )


@pytest.mark.parametrize("policy", sorted({method.policy for method in METHODS.values()}))
@in_loop
async def test_absurd_models_leave_the_gain_finite(policy):
    absurd = [clusters(value, prior()) for value in (0, 1, 1e-300, -1e8, 1e59)]
    absurd += [clusters(0.5, p) for p in (None, prior(0.0), prior(-1.0), prior(1e59, 1e59, 1e-300))]
    for given in absurd:
        plan, broadcast = Plan(1, given, 0, 0.1), Broadcast(0, 0, given.models)
        heard = await follow(replace(WELCOME, policy=policy), FIRST, broadcast, plan, FINISH)
        assert sum(isinstance(message, Update) for message in heard) == 1
        assert np.isfinite(heard[-2].gain).all()


@pytest.mark.parametrize(
    "given",
    [
        prior(direction=0),
        prior(direction=1e-300),
        prior(direction=1e29),
        prior(0.0, direction=1e29),
        prior(-1.0, direction=1, rank=limits.DIRECTIONS),
        prior(0.0, noise=1e-300, direction=1e-50),
        prior(0.0, noise=1e59, direction=1e58),
        prior(1e59, 1e58, 1e59, direction=1e58),
    ],
)
@pytest.mark.parametrize("model", [0.5, 1e59])
@in_loop
async def test_absurd_directions_leave_the_gain_finite(given, model, caplog):
    plan = Plan(1, Clusters(models(model), (50,), given), 0, 0.1)
    heard = await follow(replace(WELCOME, policy="rcsi-plus"), FIRST, plan, FINISH)
    assert "ignored" not in caplog.text
    assert np.isfinite(heard[-2].gain).all()


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ([], "without its last models"),
        ([WELCOME], "without its last models"),
        ([b"\xff"], "not a fleetlqr.v1 message"),
        ([FIRST], "begins with it"),
        ([replace(WELCOME, policy="\x1b[2J\n" * 999)], "does not know the policy"),
        ([replace(WELCOME, stage_ends=())], "schedule"),
        ([replace(WELCOME, stage_ends=(9, 9))], "schedule"),
        ([replace(WELCOME, stage_ends=(2**63,))], "schedule"),
        ([replace(WELCOME, stage_ends=tuple(range(1, 999)))], "the limit is 256"),
        ([replace(WELCOME, state_bound=math.nan)], "bounds"),
        ([replace(WELCOME, state_bound=1e-200)], "bounds"),
    ],
)
@in_loop
async def test_a_server_that_cannot_be_followed_gets_one_plain_message(script, message):
    with pytest.raises(RunError, match=message) as error:
        await follow(*script)
    assert str(error.value).isprintable()


@in_loop
async def test_a_refusal_is_shown_as_plain_text():
    with pytest.raises(InputError, match="refused 'plant-000'") as error:
        await follow(status=(grpc.StatusCode.PERMISSION_DENIED, "the name " + "\x1b[2J\nno" * 200))
    assert str(error.value).isprintable()
    assert len(str(error.value)) < 400


def test_tokens_come_from_a_private_secret(tmp_path):
    here, there, damaged = tmp_path / "here", tmp_path / "there", tmp_path / "damaged"
    assert len({token_for("a", here), token_for("b", here), token_for("a", there)}) == 3
    assert (here / "secret").stat().st_mode & 0o777 == 0o600
    assert token_for("a", there) == token_for("a", there.rename(tmp_path / "moved"))
    damaged.mkdir()
    (damaged / "secret").touch()
    with pytest.raises(InputError, match="too short"):
        token_for("a", damaged)
