"""A recorded log as a member of a live federation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fleetlqr.maths.regression import Sums
from fleetlqr.protocol.messages import (
    Broadcast,
    ClientMessage,
    Clusters,
    Finish,
    Ready,
    ServerMessage,
    Telemetry,
    Welcome,
)
from fleetlqr_client.connection.link import Endpoint, Link
from fleetlqr_client.learning.control import Task
from fleetlqr_client.learning.learner import Learner
from fleetlqr_client.offline.findings import Result
from fleetlqr_client.offline.recording import Recording


class RecordedMember:
    """It has all its data from the start, so it is ready for every stage at once."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._learner: Learner | None = None
        self.cluster: int | None = None
        self.result: Result | None = None

    def handle(self, message: ServerMessage) -> Sequence[ClientMessage]:
        if isinstance(message, Welcome):
            states, inputs = self._recording.layout.dimensions
            # This learner only answers rounds: it never controls, so its costs play no part.
            task = Task(np.eye(states), np.eye(inputs), np.zeros((1, inputs, states)))
            self._learner = Learner(task, message)
            self._learner.record(_lagged_sums(self._recording))
            return ()
        assert self._learner is not None, "a link begins with Welcome"
        if isinstance(message, Broadcast):
            return self._learner.updates(message)
        stage = self._learner.advice([message]).stage
        if not isinstance(message, Finish):
            return Telemetry(stage, 0, None, None), Ready(stage)
        clusters = _first_rows(message.clusters, self._recording.layout.states)
        self.cluster, self.result = message.cluster, Result.of(self._recording, clusters)
        return Telemetry(stage, 0, self.result.model, self.result.gain), Ready(stage)


async def join(recording: Recording, name: str, endpoint: Endpoint) -> tuple[int | None, Result]:
    """Take part to the end of the run. Gives the log's cluster and its result."""
    member, dimensions = RecordedMember(recording), recording.layout.dimensions
    await Link(endpoint, name, dimensions, member.handle, period=recording.log.period).run()
    assert member.result is not None, "a link ends with Finish"
    return member.cluster, member.result


def _lagged_sums(recording: Recording) -> Sums:
    """The protocol wants a row for each entry of the lagged state, even those that only copy.

    They claim noise as large as their signal. With none, the server would judge round-off.
    """
    sums, copied = recording.fit.sums, recording.layout.copied
    return replace(
        sums,
        cross=np.concatenate([sums.cross, sums.gram[:, copied]], axis=1),
        square=np.concatenate([sums.square, 2 * sums.gram[:, copied, copied]], axis=1),
    )


def _first_rows(clusters: Clusters, rows: int) -> Clusters:
    prior = clusters.prior and replace(clusters.prior, noise=clusters.prior.noise[:rows])
    return Clusters(clusters.models[:, :rows], clusters.members, prior)
