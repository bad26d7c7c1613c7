"""The server's estimator, run on logs that are all at hand."""

from collections.abc import Sequence

from fleetlqr.maths.randomness import Purpose, stream
from fleetlqr.protocol.messages import Clusters, Update
from fleetlqr.scenario.keys import FleetSection, LearningSection, Scenario
from fleetlqr.scenario.resolution import setup_of
from fleetlqr_client.offline.recording import Recording
from fleetlqr_server.estimation.interface import Outcome
from fleetlqr_server.estimation.pooling.estimator import RcsiPlus

# The estimator refines its clusters and their spread from one stage to the next.
_STAGES = 4


def pool(recordings: Sequence[Recording], fewest: int = 1) -> Outcome:
    """The estimator sees only the logged states' rows, as if the lags were further inputs."""
    _, states, regressors = recordings[0].fit.model.shape
    fleet = FleetSection.model_construct(
        states=states, inputs=regressors - states, clients=len(recordings)
    )
    # One user's own files do not collude.
    learning = LearningSection(clusters="auto" if fewest == 1 else fewest, max_adversaries=0.0)
    setup = setup_of(Scenario(fleet=fleet, learning=learning))
    estimator, clusters = RcsiPlus(setup), Clusters.none(setup.dimensions)
    names = [recording.log.name for recording in recordings]
    for stage in range(_STAGES):
        updates = [_update(recording, stage, clusters) for recording in recordings]
        outcome = estimator.step(clusters, names, updates, stream(0, Purpose.SERVER, stage))
        clusters = outcome.clusters
    return outcome


def _update(recording: Recording, stage: int, clusters: Clusters) -> Update:
    fit, models = recording.fit, clusters.models
    residuals = fit.residuals(models)
    gradient = fit.gradient(models[residuals.argmin(axis=1)]) if len(models) else fit.model
    samples = int(fit.sums.samples[0])
    return Update(stage, 0, samples, residuals[0], gradient[0], fit.sums.gram[0], fit.noise[0])
