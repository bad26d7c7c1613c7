"""Messages to protobuf bytes and back. Decoding raises PeerError and nothing else."""

import base64
import math
from dataclasses import asdict, replace
from typing import Any, TypeVar

import numpy as np
from google.protobuf.message import DecodeError, Message

from fleetlqr.errors import PeerError
from fleetlqr.maths.arrays import Array
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol import limits
from fleetlqr.protocol.conditions import Activity, Condition, Mode, Trouble
from fleetlqr.protocol.messages import (
    Broadcast,
    ClientMessage,
    Clusters,
    Finish,
    Join,
    Plan,
    Prior,
    Ready,
    ServerMessage,
    SetMode,
    Telemetry,
    Update,
    Welcome,
    is_valid_name,
)
from fleetlqr.v1 import federation_pb2 as pb

_Envelope = TypeVar("_Envelope", bound=Message)
_FLOAT = np.dtype("<f8")
_TELEMETRY_SCALARS = ("regret", "plain_regret", "cost_ratio", "honest", "true_cluster")


def encode_client(message: ClientMessage) -> bytes:
    envelope = pb.ClientMessage()
    match message:
        case Update():
            update = envelope.update
            update.stage, update.round = message.stage, message.round
            update.samples, update.abstains = message.samples, message.abstains
            update.residuals, update.gradient = _pack(message.residuals), _pack(message.gradient)
            update.gram, update.noise = _pack(message.gram), _pack(message.noise)
        case Ready():
            envelope.ready.stage = message.stage
        case Telemetry():
            telemetry = pb.Telemetry(
                stage=message.stage,
                fallbacks=message.fallbacks,
                model=_pack(message.model),
                gain=_pack(message.gain),
                true_model=_pack(message.true_model),
                condition=_encode_condition(message.condition),
                attack=message.attack,
                mode=_word(message.mode),
                **{field: getattr(message, field) for field in _TELEMETRY_SCALARS},
            )
            envelope.telemetry.CopyFrom(telemetry)
        case Join():
            join = envelope.join
            join.name, join.protocol = message.name, message.protocol
            sizes = message.dimensions
            join.states, join.inputs, join.lags = sizes.size, sizes.inputs, sizes.lags
            join.token, join.instance = message.token, message.instance
            join.standing, join.obeys = message.standing, message.obeys
            if message.period is not None:
                join.period = message.period
    return envelope.SerializeToString()


def decode_client(data: bytes, dimensions: Dimensions) -> ClientMessage:
    envelope = _parse(pb.ClientMessage, data)
    states, regressors = dimensions.model
    match envelope.WhichOneof("body"):
        case "update":
            update = envelope.update
            if update.abstains:
                return Update.abstention(update.stage, update.round)
            return Update(
                update.stage,
                update.round,
                update.samples,
                _unpack_stack("residuals", update.residuals, ()),
                _unpack("gradient", update.gradient, dimensions.model),
                _unpack_optional("gram", update.gram, (regressors, regressors)),
                _unpack_optional("noise", update.noise, (states,)),
            )
        case "ready":
            return Ready(envelope.ready.stage)
        case "telemetry":
            telemetry = envelope.telemetry
            return Telemetry(
                telemetry.stage,
                telemetry.fallbacks,
                _unpack_optional("model", telemetry.model, dimensions.model),
                _unpack_optional("gain", telemetry.gain, (dimensions.inputs, dimensions.size)),
                condition=_decode_condition(telemetry.condition, dimensions),
                attack=telemetry.attack if is_valid_name(telemetry.attack) else None,
                mode=_mode(telemetry.mode, unknown=Mode.LEARN),
                true_model=_unpack_optional("true_model", telemetry.true_model, dimensions.model),
                **{field: _optional(telemetry, field) for field in _TELEMETRY_SCALARS},
            )
        case "join":
            join = envelope.join
            measured, rest = divmod(join.states - join.lags * join.inputs, join.lags + 1)
            if rest or measured < 0:
                raise PeerError(
                    "shape", f"no state with {join.lags} lags has {join.states} entries"
                )
            claimed = Dimensions(measured, join.inputs, join.lags)
            period = _optional(join, "period")
            can = join.standing, join.obeys
            return Join(join.name, claimed, join.token, join.instance, join.protocol, period, *can)
    raise PeerError("malformed", "the message has no known body")


def encode_server(message: ServerMessage) -> bytes:
    match message:
        case Broadcast():
            broadcast = pb.Broadcast(
                stage=message.stage, round=message.round, models=_pack(message.models)
            )
            envelope = pb.ServerMessage(broadcast=broadcast)
        case Plan():
            plan = pb.Plan(
                stage=message.stage,
                clusters=_encode_clusters(message.clusters),
                cluster=message.cluster,
                exploration=message.exploration,
            )
            envelope = pb.ServerMessage(plan=plan)
        case Finish():
            finish = pb.Finish(clusters=_encode_clusters(message.clusters), cluster=message.cluster)
            envelope = pb.ServerMessage(finish=finish)
        case Welcome():
            welcome = pb.Welcome(
                run=message.run,
                policy=message.policy,
                stage_ends=message.stage_ends,
                state_bound=message.state_bound,
                gain_bound=message.gain_bound,
                lags=message.lags,
                standing=message.standing,
                mode=_word(message.mode),
            )
            envelope = pb.ServerMessage(welcome=welcome)
        case SetMode():
            envelope = pb.ServerMessage(set_mode=pb.SetMode(mode=message.mode))
    return envelope.SerializeToString()


def decode_server(data: bytes, dimensions: Dimensions) -> ServerMessage:
    envelope = _parse(pb.ServerMessage, data)
    match envelope.WhichOneof("body"):
        case "broadcast":
            broadcast = envelope.broadcast
            models = _unpack_stack("models", broadcast.models, dimensions.model)
            return Broadcast(broadcast.stage, broadcast.round, models)
        case "plan":
            plan = envelope.plan
            return Plan(
                plan.stage,
                _decode_clusters(plan.clusters, dimensions),
                _optional(plan, "cluster"),
                _optional(plan, "exploration"),
            )
        case "finish":
            clusters = _decode_clusters(envelope.finish.clusters, dimensions)
            return Finish(clusters, _optional(envelope.finish, "cluster"))
        case "welcome":
            welcome = envelope.welcome
            if (stages := len(welcome.stage_ends)) > limits.STAGES:
                raise PeerError("value", f"it has {stages} stages; the limit is {limits.STAGES}")
            return Welcome(
                welcome.run,
                welcome.policy,
                tuple(welcome.stage_ends),
                welcome.state_bound,
                welcome.gain_bound,
                welcome.lags,
                welcome.standing,
                _mode(welcome.mode, unknown=Mode.BASELINE),
            )
        case "set_mode":
            return SetMode(_mode(envelope.set_mode.mode, unknown=Mode.BASELINE))
    raise PeerError("malformed", "the message has no known body")


def clusters_as_text(clusters: Clusters) -> str:
    """For a stored file."""
    return base64.b64encode(encode_server(Finish(clusters, None))).decode()


def clusters_from_text(text: str, dimensions: Dimensions) -> Clusters:
    envelope = _parse(pb.ServerMessage, base64.b64decode(text))
    return _decode_clusters(envelope.finish.clusters, dimensions)


def message_as_text(message: ClientMessage | None) -> str | None:
    return None if message is None else base64.b64encode(encode_client(message)).decode()


def message_from_text(text: str | None, dimensions: Dimensions) -> Any:
    return None if text is None else decode_client(base64.b64decode(text), dimensions)


def _word(mode: Mode) -> str:
    return "" if mode is Mode.LEARN else mode


def _mode(word: str, *, unknown: Mode) -> Mode:
    """An order that is not understood stops the plant, and such a confirmation confirms nothing."""
    return Mode(word or Mode.LEARN) if word in ("", *Mode) else unknown


def _encode_condition(condition: Condition | None) -> pb.Condition | None:
    return None if condition is None else pb.Condition(**asdict(condition))


def _decode_condition(encoded: pb.Condition, dimensions: Dimensions) -> Condition | None:
    """Only known words pass, so a client cannot put text of its own in a report."""
    if encoded.activity not in list(Activity):
        return None
    troubles = set(encoded.troubles)
    return Condition(
        Activity(encoded.activity),
        tuple(trouble for trouble in Trouble if trouble in troubles),
        _optional(encoded, "cost"),
        _optional(encoded, "k0_cost"),
        min(encoded.lags, dimensions.lags),
        encoded.changes,
    )


def _encode_clusters(clusters: Clusters) -> pb.Clusters:
    encoded = pb.Clusters(models=_pack(clusters.models), members=clusters.members)
    if (prior := clusters.prior) is not None:
        # All the rest fills less than half of the largest message that a client accepts.
        prior = prior.truncated(limits.SERVER_MESSAGE_BYTES // 2 // max(len(encoded.models), 1))
        encoded.uncertainty = _pack(prior.uncertainty)
        encoded.spread, encoded.noise = _pack(prior.whole_spread), _pack(prior.noise)
        if prior.directions is not None and prior.directions.size:
            encoded.directions = _pack(prior.directions.swapaxes(0, 1))
            encoded.residual = _pack(prior.spread)
    return encoded


def _decode_clusters(encoded: pb.Clusters, dimensions: Dimensions) -> Clusters:
    models = _unpack_stack("models", encoded.models, dimensions.model)
    if len(encoded.members) != len(models):
        raise PeerError("shape", f"{len(models)} models came with {len(encoded.members)} sizes")
    states, regressors = dimensions.model
    prior = None
    if encoded.noise:
        prior = Prior(
            _unpack("uncertainty", encoded.uncertainty, (len(models), regressors, regressors)),
            _unpack("spread", encoded.spread, (regressors,)),
            _unpack("noise", encoded.noise, (states,)),
        )
    if encoded.directions or encoded.residual:
        if prior is None or not (encoded.directions and len(models)):
            raise PeerError("shape", "directions and residual need each other, models and a prior")
        flat = _unpack_stack("directions", encoded.directions, models.shape, limits.DIRECTIONS)
        residual = _unpack("residual", encoded.residual, (regressors,))
        prior = replace(prior, spread=residual, directions=flat.swapaxes(0, 1))
    return Clusters(models, tuple(encoded.members), prior)


def _parse(envelope: type[_Envelope], data: bytes) -> _Envelope:
    try:
        return envelope.FromString(data)
    except DecodeError:
        raise PeerError("malformed", f"{len(data)} bytes are not a fleetlqr.v1 message") from None


def _optional(message: Message, field: str) -> Any:
    return getattr(message, field) if message.HasField(field) else None


def _pack(array: Array | None) -> bytes:
    return b"" if array is None else array.astype(_FLOAT, copy=False).tobytes()


def _unpack(field: str, data: bytes, shape: tuple[int, ...]) -> Array:
    if len(data) != _FLOAT.itemsize * math.prod(shape):
        raise PeerError("shape", f"{field} should have shape {shape} but holds {len(data)} bytes")
    return np.ndarray(shape, _FLOAT, data)


def _unpack_optional(field: str, data: bytes, shape: tuple[int, ...]) -> Array | None:
    return _unpack(field, data, shape) if data else None


def _unpack_stack(
    field: str, data: bytes, shape: tuple[int, ...], most: int = limits.CLUSTERS
) -> Array:
    """Any number of entries of `shape`, such as one per cluster."""
    count = len(data) // (_FLOAT.itemsize * math.prod(shape))
    if count > most:
        raise PeerError("shape", f"{field} has {count} entries; the limit is {most}")
    return _unpack(field, data, (count, *shape))
