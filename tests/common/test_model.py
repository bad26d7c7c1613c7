import control
import numpy as np
import pytest
from scipy import signal

from fleetlqr import InputError, Model

MASS = [[0, 1], [0, 0]], [[0], [1]], np.eye(2), [[0], [0]]


@pytest.mark.parametrize("build", [control.ss, signal.StateSpace])
def test_a_continuous_system_is_sampled_with_a_zero_order_hold(build):
    model = Model.from_system(build(*MASS), period=0.2)
    np.testing.assert_allclose(np.hstack([model.A, model.B]), [[1, 0.2, 0.02], [0, 1, 0.2]])
    with pytest.raises(InputError, match="needs a period"):
        Model.from_system(build(*MASS))


@pytest.mark.parametrize("period", [None, 0.2, 1.0])
@pytest.mark.parametrize("export", [Model.to_control, Model.to_scipy])
def test_a_model_survives_the_round_trip(export, period):
    back = Model.from_system(export(Model([[1, 2], [3, 4]], [[5], [6]], period)))
    assert (back.A.tolist(), back.B.tolist(), back.period) == ([[1, 2], [3, 4]], [[5], [6]], period)


def test_the_gain_is_the_negative_of_python_controls():
    model = Model.from_system(control.ss(*MASS), 0.1)
    theirs, _, _ = control.dlqr(model.to_control(), np.eye(2), [[1]])
    np.testing.assert_allclose(model.gain(np.eye(2), [[1]]), -theirs)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (control.ss(*MASS, None), "dt is None"),
        (control.ss(*MASS, 0.5), r"period of 0\.5 s, not 0\.1 s"),
        (control.tf([1], [1, 1]), "found TransferFunction"),
    ],
)
def test_an_unclear_system_is_refused(system, message):
    with pytest.raises(InputError, match=message):
        Model.from_system(system, 0.1)


@pytest.mark.parametrize("period", [np.float32(0.5), np.int64(1), np.array(0.5)])
def test_a_numpy_period_reaches_python_control(period):
    assert Model([[0.5]], [[1.0]], period).to_control().dt == period
