"""The answer to the Status call."""

from fleetlqr.v1 import federation_pb2 as pb
from fleetlqr_server.federation import Federation


def status_of(federation: Federation) -> pb.StatusReply:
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
