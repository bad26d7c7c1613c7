"""A recorded log as a member of a live federation."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fleetlqr.maths.regression import Fit, Sums
from fleetlqr.protocol.conditions import Mode
from fleetlqr.protocol.messages import (
    Broadcast,
    ClientMessage,
    Clusters,
    Finish,
    ServerMessage,
    SetMode,
    Telemetry,
    Welcome,
)
from fleetlqr_client.connection.link import Endpoint, Link
from fleetlqr_client.learning.conversation import Conversation
from fleetlqr_client.offline.design.offer import Offer
from fleetlqr_client.offline.findings import Result
from fleetlqr_client.offline.recording import Recording

# A standing server refines its clusters with each report, and a busy one answers before it pools.
_REPORTS, _MOST_REPORTS = 4, 100


class RecordedMember:
    """It has all its data from the start, so it is ready for every stage at once."""

    def __init__(self, recording: Recording) -> None:
        self._recording, self._offer = recording, Offer(recording)
        self._conversation: Conversation | None = None
        self._fit, self._mode = recording.fit, Mode.LEARN
        self.cluster: int | None = None
        self.result: Result | None = None
        self.done = False

    def handle(self, message: ServerMessage) -> Sequence[ClientMessage]:
        if isinstance(message, Welcome | SetMode):
            self._mode = message.mode  # a log moves no plant, and so is in any mode
        if isinstance(message, SetMode):
            return ()
        if isinstance(message, Welcome):
            layout = self._recording.layout
            self._conversation = Conversation(message, layout if message.lags else layout.flat)
            flat = message.lags != layout.lags
            self._fit = _flat_fit(self._recording) if flat else self._recording.fit
            return ()
        conversation = self._conversation
        assert conversation is not None, "a link begins with Welcome"
        if isinstance(message, Broadcast):
            return conversation.updates(self._fit, message)
        stage, standing = conversation.hear([message]).stage, conversation.welcome.standing
        telemetry = Telemetry(stage, 0, None, None, mode=self._mode)
        if isinstance(message, Finish) or (standing and stage > 0):
            clusters = _first_rows(message.clusters, self._recording.layout.states)
            self.cluster, self.result = message.cluster, Result.of(self._offer, clusters)
            model = self.result.model[: self._fit.model.shape[1]]
            telemetry = Telemetry(stage, 0, model, self.result.gain, mode=self._mode)
        placed = message.cluster is not None or stage >= _MOST_REPORTS
        self.done = standing and stage >= _REPORTS and placed
        return conversation.reports([telemetry], partial(conversation.updates, self._fit))[0]


async def join(recording: Recording, name: str, endpoint: Endpoint) -> tuple[int | None, Result]:
    """Take part to the end of the run, or until a standing fleet has placed the log.

    Gives its cluster and its result.
    """
    member, dimensions = RecordedMember(recording), recording.layout
    period = recording.log.period
    link = Link(endpoint, name, dimensions, member.handle, period=period, done=lambda: member.done)
    await link.run()
    assert member.result is not None, "a link ends after the models have come"
    return member.cluster, member.result


def _flat_fit(recording: Recording) -> Fit:
    """A server without lags wants a row for each entry of the lagged state, even those that copy.

    They claim noise as large as their signal. With none, the server would judge round-off.
    """
    fit, copied = recording.fit, recording.layout.copied
    known = fit.sums.moments.shape[1] - 1
    entries = np.r_[:known, copied, known]
    sums = Sums(fit.sums.moments[:, entries[:, None], entries], fit.sums.regressors)
    noisy = np.repeat([0, 1 / fit.inflation], [known, len(copied)])
    return Fit(sums.blurred(noisy), constant=True, inflation=fit.inflation)


def _first_rows(clusters: Clusters, rows: int) -> Clusters:
    if (prior := clusters.prior) is not None:
        prior = replace(
            prior, noise=prior.noise[:rows], directions=clusters.directions[:, :, :rows]
        )
    return Clusters(clusters.models[:, :rows], clusters.members, prior)
