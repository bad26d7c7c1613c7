"""Known answers for the learner's estimators: a value is planted and must be recovered."""

from dataclasses import replace

import numpy as np
import pytest

from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr.protocol.messages import Clusters, Prior
from fleetlqr_client.learning.design.nominal import NominalDesign
from fleetlqr_client.learning.design.robustness import first_robust
from fleetlqr_client.learning.estimation.order_selection import ReducedModel
from fleetlqr_client.learning.estimation.posterior import posterior
from fleetlqr_client.learning.estimation.structure import effective_inputs, supported_fit
from fleetlqr_client.learning.policy import Task
from fleetlqr_client.tuning import DEFAULT_TUNING

MODEL, NOISE = np.array([[0.9, 0.1, 0.0], [-0.1, 0.6, 0.5]]), 0.1
DIMENSIONS = Dimensions(2, 1)
NONE = Clusters.none(DIMENSIONS)


def sums_of(models, rows, plants=1, constant=0.0, seed=0):
    """With independent regressors, for which the textbook's laws are exact."""
    rng = np.random.default_rng(seed)
    regressors = rng.standard_normal((plants, rows, models.shape[-1]))
    noise = NOISE * rng.standard_normal((plants, rows, 2))
    return Sums.of(regressors, regressors @ models.mT + constant + noise)


def belief_of(sums, clusters=NONE, dimensions=DIMENSIONS):
    gain = np.zeros((len(sums.samples), dimensions.inputs, dimensions.size))
    return posterior(Fit(sums), clusters, gain)


def clusters_of(models, spread=(0, 0, 0), uncertainty=1e-3, members=20):
    uncertainties = np.tile(uncertainty * np.eye(3), (len(models), 1, 1))
    prior = Prior(uncertainties, np.array(spread, float), np.full(2, NOISE**2))
    return Clusters(np.array(models), (members,) * len(models), prior)


def test_with_no_fleet_the_posterior_is_least_squares_and_its_errors_are_as_claimed():
    sums = sums_of(MODEL, 200, plants=400)
    belief = belief_of(sums)
    np.testing.assert_allclose(belief.mean, np.linalg.solve(sums.gram, sums.cross.mT).mT)
    np.testing.assert_allclose(belief.covariance, np.linalg.inv(sums.gram), atol=1e-12)
    np.testing.assert_allclose(belief.noise.mean(axis=0), NOISE**2 * np.eye(2), atol=2e-4)
    errors = belief.mean - MODEL
    chi_square = np.vecdot(errors @ np.linalg.inv(belief.covariance), errors) / NOISE**2
    assert chi_square.mean() == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize(
    "spread",
    [
        np.array([0.01, 0.02, 0.005]),
        np.array([[0.02, 0.01, 0.0], [0.01, 0.02, -0.005], [0.0, -0.005, 0.01]]),
        0.02 * np.outer([1, -1, 1], [1, -1, 1]),
    ],
    ids=["diagonal", "full", "rank one"],
)
def test_with_one_cluster_the_posterior_is_the_product_of_two_gaussians(spread):
    rng = np.random.default_rng(0)
    regressors, noise = rng.standard_normal((100, 3)), rng.standard_normal((100, 2))
    # Residuals of exactly the prior's variance leave nothing to the estimate of the noise.
    residuals = np.linalg.qr(np.hstack([regressors, noise])).Q[:, 3:] * NOISE * np.sqrt(97)
    sums = Sums.of(regressors[None], (regressors @ MODEL.T + residuals)[None])
    centre = MODEL + np.array([[0.004, -0.002, 0.003], [-0.003, 0.004, 0.002]])
    belief = belief_of(sums, clusters_of([centre], spread))

    # The cluster's uncertainty is widened by 20 / 19, as it holds this plant's own data.
    prior = 1e-3 * 20 / 19 * np.eye(3) + (np.diag(spread) if spread.ndim == 1 else spread)
    covariance = np.linalg.inv(sums.gram[0] + np.linalg.inv(prior))
    mean = (MODEL @ sums.gram[0] + centre @ np.linalg.inv(prior)) @ covariance
    assert belief.weights[0, 0] == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(belief.covariance[0], covariance, atol=1e-5)
    np.testing.assert_allclose(belief.mean[0], mean, atol=1e-5)


def test_a_prior_of_low_rank_pools_all_but_the_direction_in_which_plants_differ():
    direction = np.array([1, -1, 1]) / np.sqrt(3)
    models = MODEL + 0.3 * np.random.default_rng(1).standard_normal((200, 2, 1)) * direction
    sums, spread = sums_of(models, 30, plants=200), 9 * np.outer(direction, direction)
    full, diagonal = (
        np.mean((belief_of(sums, clusters_of([MODEL], given, 1e-5)).mean - models) ** 2)
        for given in (spread, spread.diagonal())
    )
    assert full / diagonal == pytest.approx(1 / 3, abs=0.1)


def test_the_posterior_finds_its_cluster_in_any_order():
    sums, kinds = sums_of(MODEL, 40), np.array([MODEL + 0.2, MODEL, MODEL - 0.2])
    first, second = (belief_of(sums, clusters_of(kinds[order])) for order in ([0, 1, 2], [1, 2, 0]))
    np.testing.assert_allclose(first.weights, [[0, 1, 0]], atol=0.05)
    np.testing.assert_allclose(second.weights, first.weights[:, [1, 2, 0]])
    np.testing.assert_allclose(second.mean, first.mean)
    np.testing.assert_allclose(second.covariance, first.covariance)


@pytest.mark.parametrize(
    "clusters",
    [clusters_of([MODEL * [1, 1, -1]], uncertainty=1e-9), clusters_of([MODEL], members=1)],
    ids=["contradicted", "of one member"],
)
def test_a_cluster_that_is_no_evidence_leaves_the_plants_own_fit(clusters):
    sums = sums_of(MODEL, 40)
    belief = belief_of(sums, clusters)
    assert belief.weights.sum() < 1e-6
    np.testing.assert_allclose(belief.mean, Fit(sums).model, atol=1e-6)


def test_a_true_cluster_is_seldom_doubted():
    weights = belief_of(sums_of(MODEL, 100, plants=1000), clusters_of([MODEL])).weights
    assert np.mean(weights < 0.5) < 0.04


def lags_found(delay, seed):
    task = Task(np.eye(2), np.eye(1), np.zeros((1, 1, 2)), lags=4)
    dimensions = task.dimensions
    model = np.zeros(dimensions.model)
    model[:, :2] = MODEL[:, :2]
    model[:, np.roll(dimensions.columns_of_input(0), 1)[delay]] = MODEL[:, 2]
    sums = sums_of(model, 300, seed=seed)
    reduced = ReducedModel(belief_of(sums, dimensions=dimensions), task, 0)
    np.testing.assert_allclose(reduced.estimate[0], model, atol=0.04)
    return dimensions.lags_of(reduced.estimate[:, :, : dimensions.size])


@pytest.mark.parametrize("delay", range(5))
def test_order_selection_finds_the_delay(delay):
    found = np.array([lags_found(delay, seed) for seed in range(40)])
    assert found.min() == delay
    assert np.mean(found == delay) >= 0.95


@pytest.mark.parametrize("lags", [0, 2])
def test_a_constant_is_recovered_and_seldom_imagined(lags):
    dimensions = Dimensions(2, 1, lags)
    model = np.zeros(dimensions.model)
    model[:, dimensions.within(0)] = MODEL

    def fit(constant, plants, loaded=False):
        sums = sums_of(model, 200, plants, np.array(constant))
        return supported_fit(sums, dimensions, 1.0, np.full(plants, loaded), DEFAULT_TUNING)

    pushed = fit([0, 0.07], 50)
    assert pushed.constant.all()
    np.testing.assert_allclose(pushed.offset(pushed.model).mean(axis=0), [0, 0.07], atol=0.004)
    assert fit([0, 0], 1000).constant.mean() <= 0.002
    assert fit([0, 0], 3, loaded=True).constant.all()


def test_an_inputs_effect_is_found_and_seldom_imagined():
    dimensions, model = Dimensions(2, 2), np.c_[MODEL[:, :2], [0, 0.1], [0, 0]]
    belief = belief_of(sums_of(model, 100, plants=2000), dimensions=dimensions)
    wired, loose = effective_inputs(belief, dimensions).mean(axis=0)
    assert wired > 0.99
    # Three deviations are passed by chance 0.13% of the time.
    assert loose < 0.005


@pytest.mark.parametrize(("doubt", "passes"), [(0.02, True), (0.2, True), (2.0, False)])
def test_a_gain_passes_if_it_holds_most_drawn_models(doubt, passes):
    """For x' = 2 x + b u with b = 1 ± `doubt`, the gain -1.62 holds b from 0.61 to 1.86."""
    belief = replace(
        belief_of(sums_of(MODEL, 50)),
        mean=np.array([[[2.0, 1.0]]]),
        covariance=np.diag([1e-12, doubt**2])[None],
        noise=np.ones((1, 1, 1)),
        freedom=np.full(1, np.inf),
        doubt=np.ones(1),
    )
    nominal = NominalDesign.of(belief, np.eye(1), np.eye(1))
    chosen = first_robust([nominal.K], belief, nominal, 1, np.array([0]))
    np.testing.assert_allclose(chosen, -1.618 if passes else np.nan, rtol=1e-3)


def test_a_row_that_fits_exactly_is_trusted_only_as_far_as_a_plant_is_linear():
    regressors = np.random.default_rng(0).standard_normal((1, 200, 3))
    following = regressors @ MODEL.T
    moves = np.square(following - regressors[:, :, :2]).mean(axis=1)[0]
    noise = belief_of(Sums.of(regressors, following)).noise[0]
    np.testing.assert_allclose(noise.diagonal(), DEFAULT_TUNING.curvature * moves, rtol=1e-4)


@pytest.mark.parametrize(("rows", "passes"), [(70, False), (20_000, True)])
def test_a_short_fit_of_many_states_must_hold_with_room_for_its_bias(rows, passes):
    """Both fits claim the same errors, which the gain would bear."""
    states, eye = 16, np.eye(16)[None]
    belief = replace(
        belief_of(sums_of(MODEL, 50)),
        mean=np.concatenate([eye, 0.1 * eye], axis=2),
        covariance=3e-4 * np.eye(2 * states)[None],
        noise=eye,
        freedom=np.array([rows - 2 * states]),
        doubt=np.ones(1),
    )
    nominal = NominalDesign.of(belief, eye[0], eye[0])
    chosen = first_robust([nominal.K], belief, nominal, states, np.array([0]))
    np.testing.assert_array_equal(chosen, nominal.K if passes else np.nan * nominal.K)
