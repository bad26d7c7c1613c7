"""The answer to the Status call."""

from fleetlqr.v1 import federation_pb2 as pb
from fleetlqr_server.federation import Federation
from fleetlqr_server.standing.fleet import StandingFleet


def status_of(federation: Federation | StandingFleet) -> pb.StatusReply:
    if isinstance(federation, StandingFleet):
        return _standing(federation)
    coordinator, setup, state = federation.coordinator, federation.setup, federation.state
    return pb.StatusReply(
        phase=coordinator.phase.value,
        epoch=setup.epoch(coordinator.stage),
        epochs=setup.epoch(len(setup.stage_ends)),
        stage=coordinator.stage,
        round=coordinator.round,
        expected=setup.head_count,
        members=[
            pb.Member(
                name=name,
                connected=name in coordinator.attendance.connected,
                cluster=coordinator.assignment.get(name),
                suspicion=coordinator.suspicion.get(name),
                rejected=state.rejections.by_client[name],
            )
            for name in sorted(state.records.clients)
        ],
        rejected=state.rejections.by_kind,
    )


def _standing(fleet: StandingFleet) -> pb.StatusReply:
    roll, now = fleet.roll, fleet.clock()
    reply = pb.StatusReply(phase="standing", rejected=roll.rejections.by_kind)
    for name, member in sorted(roll.members.items()):
        condition = member.telemetry and member.telemetry.condition
        reply.members.add(
            name=name,
            connected=name in fleet.connected,
            cluster=roll.consensus.assignment.get(name),
            suspicion=member.suspicion,
            rejected=roll.rejections.by_client.get(name),
            silence=max(now - member.seen, 0),
            troubles=condition.troubles if condition else None,
        )
    return reply
