import numpy as np
import pytest

from fleetlqr.maths.regression import Fit, Sums


def trajectory(steps, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((5, steps)), rng.standard_normal((3, steps)), rng.random((4, 3, 5))


def fit_of(Z, X):
    return Fit(Sums.of(Z.T[None], X.T[None]))


@pytest.mark.parametrize("seed", range(5))
def test_sums_give_the_papers_formulas_on_raw_trajectories(seed):
    Z, X, models = trajectory(40, seed)
    fit = Fit(Sums.of(Z.T[None, :15], X.T[None, :15]) + Sums.of(Z.T[None, 15:], X.T[None, 15:]))
    residuals = [np.sum((X - model @ Z) ** 2) for model in models]
    np.testing.assert_allclose(fit.residuals(models)[0], residuals)
    for model in models:
        expected = (X - model @ Z) @ Z.T @ np.linalg.inv(Z @ Z.T)
        np.testing.assert_allclose(fit.gradient(model[None])[0], expected, atol=1e-12)


@pytest.mark.parametrize("steps", [1, 3, 40])
def test_a_singular_gram_matrix_gives_a_step_to_a_best_fit(steps):
    Z, X, models = trajectory(steps)
    Z[3], Z[4] = Z[0] - 2 * Z[1], 0
    fit = fit_of(Z, X)
    gradient = fit.gradient(models[:1])[0]
    best = np.linalg.lstsq(Z.T, X.T)[0].T
    assert not fit.full_rank[0]
    np.testing.assert_allclose(gradient[:, 4], 0, atol=1e-12)
    np.testing.assert_allclose((models[0] + gradient) @ Z, best @ Z, atol=1e-8)
    assert fit.residuals(models)[0, 0] == pytest.approx(np.sum((X - models[0] @ Z) ** 2))


def test_rank_does_not_depend_on_units():
    Z, X, _ = trajectory(40)
    units = np.array([1e6, 1e6, 1, 1e-6, 1e-6])
    fit = fit_of(Z * units[:, None], X)
    assert fit.full_rank[0]
    np.testing.assert_allclose(fit.model * units, fit_of(Z, X).model)
