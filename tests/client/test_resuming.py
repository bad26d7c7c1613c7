"""What a `Controller` keeps of its saved state, when its task is the same and when it is not."""

import json
import shutil

import numpy as np
import pytest

from fleetlqr import InputError, Model
from support.alone import K0, PI, A, B, Motor, Q, R

PERIOD = 0.1


def stored(folder):
    (path,) = (path for path in folder.glob("*.json") if "every" not in path.name)
    return json.loads(path.read_text())["client"]


def samples(folder):
    return stored(folder)["moments"][0][-1][-1]


@pytest.fixture(scope="module")
def learnt(tmp_path_factory):
    with Motor(state=(folder := tmp_path_factory.mktemp("state")), period=PERIOD) as motor:
        motor.until_improved().run(500)
    return folder, motor.controller


@pytest.fixture
def folder(learnt, tmp_path):
    return shutil.copytree(learnt[0], tmp_path / "state")


@pytest.mark.parametrize("period", [PERIOD, None])
def test_the_same_task_goes_on_with_its_proof_and_its_authority(learnt, folder, period):
    before = learnt[1].status
    with Motor(1, state=folder, period=period) as motor:
        status = motor.controller.status
        assert status.activity == "improved"
        assert (status.authority, status.baseline_cost) == (before.authority, before.baseline_cost)
        np.testing.assert_allclose(motor.controller.gain, learnt[1].gain, rtol=0.2)
        assert set(motor.run(200).activity) == {"improved"}
    assert samples(folder) == pytest.approx(samples(learnt[0]) + 200, abs=8)
    assert stored(folder)["period"] == PERIOD


def test_a_correction_to_the_users_controller_goes_on_as_well_as_before(tmp_path):
    with Motor(own=(pi := PI()), state=tmp_path) as motor:
        before = motor.until_improved().run(500)
    with Motor(1, own=pi, state=tmp_path) as motor:
        after = motor.run(500)
    assert set(after.activity) == {"improved"}
    assert after.cost.mean() <= 1.3 * before.cost.mean()


def test_a_resumed_plant_keeps_the_factor_on_its_models_errors(tmp_path):
    """A disturbance that is slow and not measured makes the residuals depend on the past."""
    with Motor(state=tmp_path) as motor:
        for step in range(600):
            motor.x += [0.2 * np.sin(0.3 * step), 0]
            motor.run(1)
    inflation = stored(tmp_path)["inflation"]
    assert inflation > 2
    with Motor(1, state=tmp_path) as motor:
        motor.run(20)
    assert stored(tmp_path)["inflation"] == pytest.approx(inflation, rel=0.05)


@pytest.mark.parametrize("other", [{"Q": 4 * Q}, {"R": 4 * R}, {"K0": 0.5 * K0}], ids=list("QRK"))
def test_another_task_keeps_the_data_and_proves_its_gain_again(learnt, folder, other):
    with Motor(1, state=folder, period=PERIOD, **other) as motor:
        controller = motor.controller
        np.testing.assert_allclose(controller.model.B, B, atol=0.05)
        assert (controller.status.authority, controller.status.baseline_cost) == ((0.0,), None)
        run = motor.run(40)
        assert not run.correction[:8].any()
        assert "improved" not in run.activity
        motor.until_improved()
        best = Model(A, B).gain(other.get("Q", Q), other.get("R", R))
        np.testing.assert_allclose(controller.gain, best, rtol=0.2)
    assert samples(folder) > samples(learnt[0]) + 40


def test_a_gain_that_was_proven_against_k0_is_not_proven_against_the_users_controller(folder):
    """This one is the best there is, so no correction can have improved on it."""
    best = Model(A, B).gain(Q, R)
    with Motor(1, own=lambda x: best @ x, K0=K0, state=folder) as motor:
        assert "improved" not in motor.run(100).activity


def test_another_period_starts_afresh_and_says_so(learnt, folder, caplog):
    with Motor(1, state=folder, period=0.5) as motor:
        assert "for a period of 0.1 s, not 0.5 s, so learning starts afresh" in caplog.text
        assert motor.controller.model is None
        np.testing.assert_array_equal(motor.controller.gain, K0)
        assert not motor.run(30).correction[:8].any()
    assert samples(folder) < 30
    (kept,), (original,) = folder.glob("*every*"), learnt[0].glob("*.json")
    assert str(kept) in caplog.text
    assert kept.read_bytes() == original.read_bytes()


def test_going_back_to_a_period_takes_up_its_state(learnt, folder):
    for period in (0.5, PERIOD, 0.5, PERIOD):
        with Motor(1, state=folder, period=period) as motor:
            assert (motor.controller.status.activity == "improved") == (period == PERIOD)
    assert samples(folder) == samples(learnt[0])


def test_two_controllers_that_share_a_file_are_told_so(tmp_path, caplog):
    with Motor(state=tmp_path), Motor(state=tmp_path, name="other"):
        pass
    assert "its own name" not in caplog.text
    with Motor(state=tmp_path), Motor(state=tmp_path) as second:
        second.run(50)
    assert "give each its own name" in caplog.text


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({"lags": 1}, "not for a plant with .* 1 lags"),
        ({"disturbances": 1}, "disturbances=0, not 1"),
    ],
    ids=["lags", "disturbances"],
)
def test_state_of_another_size_is_refused_and_left_untouched(learnt, folder, other, words):
    with pytest.raises(InputError, match=words):
        Motor(state=folder, **other)
    assert stored(folder) == stored(learnt[0])
