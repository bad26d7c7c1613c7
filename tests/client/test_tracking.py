"""Known answers for the steady state, and for the prediction of setpoints and of a user's PID."""

from dataclasses import replace

import numpy as np
import pytest

from fleetlqr.maths import lqr
from fleetlqr.maths.regression import Fit, Sums
from fleetlqr.protocol.messages import Clusters
from fleetlqr_client.learning.design.closed_loop import ClosedLoop
from fleetlqr_client.learning.design.tracking import _DISCOUNT, SAMPLES, Signals, integral_action
from fleetlqr_client.learning.estimation.order_selection import ReducedModel
from fleetlqr_client.learning.estimation.posterior import posterior
from fleetlqr_client.learning.policy import Proposal, Task

A, B = 0.9, 0.5
# With an input that is all but free, the best one follows from the plant's equation alone.
CHEAP = Task(np.eye(1), 1e-8 * np.eye(1), np.zeros((1, 1, 1)))


def steady_state(task, model, load, gain):
    """The matrix that takes [r; d; 1] to [x; u; d], from rows of this model with little noise."""
    rng = np.random.default_rng(0)
    regressors = rng.standard_normal((1, 2000, model.shape[1]))
    targets = regressors @ model.T + load + 1e-3 * rng.standard_normal((1, 2000, len(model)))
    sums, gain = Sums.of(regressors, targets), np.array([gain], float)
    fit, every_input = (
        Fit(sums, constant=True),
        np.pad(gain, [(0, 0), (0, task.disturbances), (0, 0)]),
    )
    belief = posterior(fit, Clusters.none(task.dimensions), every_input)
    reduced = ReducedModel(belief, task, 0)
    return ClosedLoop.of(gain, reduced, task.R, fit).steady_state(reduced, task, fit)[0]


@pytest.mark.parametrize("gain", [0.0, -1.0])
def test_the_steady_input_holds_the_setpoint_against_a_load_and_a_disturbance(gain):
    aim = steady_state(replace(CHEAP, disturbances=1), np.array([[A, B, 0.3]]), 0.2, [[gain]])
    # r = A r + B u + 0.3 d + 0.2
    expected = [[1, 0, 0], [(1 - A) / B, -0.3 / B, -0.2 / B], [0, 1, 0]]
    np.testing.assert_allclose(aim, expected, atol=1e-3)


def test_a_setpoint_that_cannot_be_held_gives_the_nearest_equilibrium():
    model, Q = np.array([[0.9, 0.1, 0.0], [-0.1, 0.6, 0.5]]), np.diag([10.0, 1])
    aim = steady_state(Task(Q, np.eye(1), np.zeros((1, 1, 2))), model, 0, [[-0.1, -0.2]])
    # Every equilibrium is a multiple of this one, whose input is 1.
    x = np.linalg.solve(np.eye(2) - model[:, :2], model[:, 2])
    np.testing.assert_allclose(aim[:, :2], np.outer([*x, 1], x @ Q / (x @ Q @ x)), atol=2e-3)


@pytest.mark.parametrize(
    ("second_row", "weight", "K0", "expected"),
    [
        ([0.1, 1, 0], 0, [-0.5, -0.1], True),
        ([0.1, 1, 0], 0, [-0.5, 0], False),
        ([0.1, 1, 0], 1, [-0.5, -0.1], False),
        ([0.1, 0.5, 0], 0, [-0.5, -0.1], False),
    ],
    ids=["PI", "P", "a weighted integral", "a second state that is no integral"],
)
def test_an_integrator_in_k0_is_recognised(second_row, weight, K0, expected):
    task = Task(np.diag([1.0, weight]), np.eye(1), np.array([[K0]]))
    assert integral_action(task, np.array([[A, 0, B], second_row])).tolist() == [expected]


def histories(*signals):
    """From x, r, any d, and b, by step."""
    rows = np.column_stack(signals)
    return np.array(
        [rows[end - SAMPLES : end][::-1].ravel() for end in range(SAMPLES, len(rows) + 1)]
    )


def corrections(task, model, seen, *, own_baseline):
    """For each of these histories, after learning from them all. The model is exact."""
    signals, model = Signals(task), np.array([[model]])
    assert not signals.moving
    signals.learn(seen)
    gain, yes = lqr.design(model[:, :, :2], task.Q, task.R).K, np.array([True])
    proposal = replace(Proposal.initial(task), gain=gain, estimate=model, learnt=yes, optimal=yes)
    means = np.zeros((len(seen), sum(task.dimensions.model)))
    arguments = np.column_stack([seen[:, 0], seen, means, np.ones(len(seen))])
    return (arguments @ signals.correction(proposal, np.array([own_baseline])).T)[:, 0]


@pytest.mark.parametrize("waves", [[0.2], [0.2, 0.7]], ids=["one", "two"])
def test_a_setpoint_of_sine_waves_is_predicted(waves):
    r = np.sin(np.outer(np.arange(301), waves)).sum(axis=1)
    x, b = np.random.default_rng(0).standard_normal((2, 300))
    found = corrections(CHEAP, [A, B], histories(x, r[:-1], b), own_baseline=False)
    following = A * x[SAMPLES - 1 :] + B * (b[SAMPLES - 1 :] + found)
    np.testing.assert_allclose(following, r[SAMPLES:], atol=1e-4)


def test_a_measured_disturbance_is_fed_forward():
    x, d, b = np.random.default_rng(0).standard_normal((3, 300))
    task, now = replace(CHEAP, disturbances=1), slice(SAMPLES - 1, None)
    found = corrections(task, [A, B, 0.3], histories(x, 0 * x, d, b), own_baseline=False)
    np.testing.assert_allclose(A * x[now] + B * (b[now] + found) + 0.3 * d[now], 0, atol=1e-4)


@pytest.mark.parametrize("gains", [(0.3, 0.05, 0.0), (0.5, 0.2, 0.4)], ids=["PI", "PID"])
def test_the_correction_is_the_best_one_beside_the_users_true_pid(gains):
    """The expected value comes from least squares over the next inputs, with the PID itself."""
    kp, ki, kd = gains

    def change(x, last, older):
        return -(kp * (x - last) + ki * x + kd * (x - 2 * last + older))

    x = np.random.default_rng(0).standard_normal(300)
    b = np.cumsum(change(x, np.roll(x, 1), np.roll(x, 2)))
    b -= b[-1] - 0.5
    found = corrections(CHEAP, [A, B], histories(x, 0 * x, b), own_baseline=True)[-1]

    # Each signal is a row of its coefficients on [the next 400 inputs; 1].
    *inputs, one = np.eye(401)
    price = CHEAP.tuning.correction_price * B**2
    states, baseline, terms = [x[-2] * one, x[-1] * one], b[-1] * one, []
    for step, u in enumerate(inputs):
        states.append(A * states[-1] + B * u)
        terms += [
            _DISCOUNT ** (step + 1) * states[-1],
            _DISCOUNT**step * price**0.5 * (u - baseline),
        ]
        baseline = baseline + change(*states[:-4:-1])
    best = np.linalg.lstsq(np.array(terms)[:, :-1], -np.array(terms)[:, -1])[0]
    assert found == pytest.approx(best[0] - b[-1], rel=1e-3)
