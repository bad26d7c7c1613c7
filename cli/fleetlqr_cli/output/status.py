"""A running server's status: as plain data, and as one screen of text."""

import time
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from fleetlqr.errors import InputError, RunError
from fleetlqr.protocol.conditions import Mode, Trouble
from fleetlqr.times import ago, utc_date
from fleetlqr.tls import transport
from fleetlqr.tls.transport import Address, plain
from fleetlqr.v1 import federation_pb2 as pb

_ANSWER_SECONDS = 10.0
_LISTED_MEMBERS = 20
_REFUSALS: dict[grpc.StatusCode, type[Exception]] = {
    grpc.StatusCode.PERMISSION_DENIED: InputError,
    grpc.StatusCode.RESOURCE_EXHAUSTED: RunError,
}


async def fetch(address: Address, credentials: grpc.ChannelCredentials | None) -> dict[str, Any]:
    try:
        async with transport.open_channel(address, credentials) as channel:
            reply = await transport.ask_status(channel, _ANSWER_SECONDS)
        return _as_data(pb.StatusReply.FromString(reply))
    except DecodeError:
        raise RunError(f"what answers at {address} is not a fleetlqr server") from None
    except grpc.aio.AioRpcError as error:
        if mismatch := await transport.tls_mismatch(address, credentials, error):
            raise InputError(mismatch) from None
        cause = transport.cause_of(error, tls=credentials is not None)
        if error.code() in _REFUSALS and transport.is_refusal(error):
            raise _REFUSALS[error.code()](f"the server at {address} refused: {cause}") from None
        raise RunError(
            f"no fleetlqr server answers at {address} ({cause}); "
            "check the address, and that the run has not ended"
        ) from None


def _as_data(reply: pb.StatusReply) -> dict[str, Any]:
    sizes = Counter(member.cluster for member in reply.members if member.HasField("cluster"))
    return {
        "phase": reply.phase,
        "epoch": reply.epoch,
        "epochs": reply.epochs,
        "stage": reply.stage,
        "round": reply.round,
        "expected": reply.expected,
        "clusters": [{"cluster": label, "members": sizes[label]} for label in sorted(sizes)],
        "rejected": dict(sorted(reply.rejected.items())),
        "members": [_member(member) for member in reply.members],
    }


def _member(member: pb.Member) -> dict[str, Any]:
    scored = member.HasField("suspicion") and 0 <= member.suspicion <= 1
    found = {
        "name": member.name,
        "connected": member.connected,
        "cluster": member.cluster if member.HasField("cluster") else None,
        "suspicion": member.suspicion if scored else None,
        "rejected": member.rejected,
    }
    if member.HasField("silence") and 0 <= member.silence < time.time():
        found["last_seen"] = utc_date(time.time() - member.silence)
    found["troubles"] = [trouble.value for trouble in Trouble if trouble in member.troubles]
    for field in ("mode", "ordered_mode"):
        found[field] = word if (word := getattr(member, field)) in list(Mode) else None
    return found


def describe(snapshot: dict[str, Any]) -> Iterator[str]:
    members, clusters, rejected = snapshot["members"], snapshot["clusters"], snapshot["rejected"]
    connected = sum(member["connected"] for member in members)
    sizes = ", ".join(f"{cluster['members']} in #{cluster['cluster']}" for cluster in clusters)
    kinds = ", ".join(f"{count} {plain(kind)}" for kind, count in rejected.items())
    yield f"phase     {plain(snapshot['phase'])}"
    counts = f"members   {connected} connected, {len(members)} joined"
    if standing := snapshot["phase"] == "standing":
        yield counts
    else:
        yield f"epoch     {snapshot['epoch']} of {snapshot['epochs']}"
        yield f"round     {snapshot['round']} of stage {snapshot['stage']}"
        yield f"{counts}, {snapshot['expected']} expected"
    yield f"clusters  {len(clusters)} ({sizes})" if clusters else "clusters  none yet"
    if modes := Counter(member["mode"] for member in members if member["mode"]):
        waiting = sum(map(_unconfirmed, members))
        counts = ", ".join(f"{modes[mode]} {mode}" for mode in Mode if modes[mode])
        yield f"modes     {counts}" + f"; {waiting} yet to obey, marked !" * bool(waiting)
    yield f"rejected  {sum(rejected.values())} ({kinds})" if rejected else "rejected  nothing"
    if members:
        yield ""
        yield from _table(members, standing=standing)


def _table(members: list[dict[str, Any]], *, standing: bool) -> Iterator[str]:
    # Names come last: whatever their width, they cannot shift or imitate another column.
    more = _life("last seen", "warnings") if standing else ""
    yield f"connected  cluster  suspicion  rejected  mode       {more}name"
    for member in sorted(members, key=_concern, reverse=True)[:_LISTED_MEMBERS]:
        connected = "yes" if member["connected"] else "no"
        cluster = "-" if member["cluster"] is None else member["cluster"]
        suspicion = "-" if member["suspicion"] is None else f"{member['suspicion']:.2f}"
        name = plain(member["name"])
        if standing:
            name = _life(_ago(member), ",".join(member["troubles"]) or "-") + name
        mode = (member["mode"] or "-") + "!" * _unconfirmed(member)
        figures = f"{cluster:>7}  {suspicion:>9}  {member['rejected']:>8}"
        yield f"{connected:<9}  {figures}  {mode:<9}  {name}"
    if len(members) > _LISTED_MEMBERS:
        yield f"and {len(members) - _LISTED_MEMBERS} more of less concern; --json lists all"


def _unconfirmed(member: dict[str, Any]) -> bool:
    mode = Mode(member["mode"] or Mode.LEARN)
    return mode.within(Mode(member["ordered_mode"] or Mode.LEARN)) is not mode


def _life(seen: str, warnings: str) -> str:
    return f"{seen:>12}  {warnings:<14}  "


def _ago(member: dict[str, Any]) -> str:
    if "last_seen" not in member:
        return "-"
    return ago(time.time() - datetime.fromisoformat(member["last_seen"]).timestamp())


def _concern(member: dict[str, Any]) -> tuple[bool, int, bool, bool, float]:
    suspicion = round(member["suspicion"] or 0.0, 2)
    troubled = bool(member["troubles"]) or _unconfirmed(member)
    return suspicion >= 0.5, member["rejected"], troubled, not member["connected"], suspicion
