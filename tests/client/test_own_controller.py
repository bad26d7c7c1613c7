"""`Controller` beside the user's own controller, with its stop button, and when its parts fail."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fleetlqr import InputError
from fleetlqr_client import Controller
from fleetlqr_client.learning.design.tracking import Signals
from fleetlqr_client.live.background import BackgroundLearner
from support.alone import K0, ON_BASELINE, PI, A, B, Motor, Q, R
from support.processes import free_address

either_baseline = pytest.mark.parametrize("own", [lambda: None, PI], ids=["K0", "PI"])


def assert_on_baseline(run, steps=slice(None)):
    assert run.u[steps].tobytes() == run.baseline[steps].tobytes()


def assert_keeps_its_word(run):
    assert_on_baseline(run, np.isin(run.activity, ON_BASELINE))
    assert (np.abs(run.correction) <= run.authority + 1e-12 * (1 + np.abs(run.u))).all()


def baselines_run(steps, own=None, seed=0):
    with Motor(seed, own) as twin:
        twin.controller.mode = "baseline"
        return twin.run(steps)


def test_a_pi_is_improved_on_with_no_k0():
    with Motor(own=PI()) as motor:
        controller = motor.controller
        status = controller.status
        assert (status.authority, status.baseline_cost, status.mode) == ((0.0,), None, "learn")
        run, theirs = motor.run(2000), baselines_run(2000, PI()).cost
        status = controller.status
    assert_keeps_its_word(run)
    assert {"measuring", "exploring", "trial", "improved"} <= set(run.activity)
    assert run.cost[1500:].mean() < 0.7 * theirs[1500:].mean()
    assert status.baseline_cost == status.k0_cost == pytest.approx(theirs.mean(), rel=0.35)
    assert "measured better than your controller" in str(status)
    assert controller.gain is None
    # A closed loop hides a part of A, but not B, nor what the two predict within that loop.
    np.testing.assert_allclose(controller.model.B, B, atol=0.06)
    misses = run.x @ (controller.model.A - A).T + run.u @ (controller.model.B - B).T
    assert np.sqrt(np.mean(misses**2)) < 0.01  # a tenth of the noise


def test_a_baseline_wins_over_k0_and_hides_the_gain():
    with Controller.connect(None, Q=Q, R=R, K0=K0) as controller:
        assert controller.step([1.0, 0.0], baseline=0.7) == [0.7]
        assert controller.gain is None
        assert controller.step([1.0, 0.0]) == [-0.1]
        np.testing.assert_array_equal(controller.gain, K0)


def test_the_baseline_is_played_within_the_limits_while_no_server_answers():
    options = {"name": "belt", "Q": Q, "R": R, "input_limits": (1, 5)}
    with Controller.connect(free_address(), **options) as controller:
        for baseline in np.random.default_rng(0).uniform(0, 6, (100, 1)):
            u = controller.step(np.r_[baseline, 0], baseline=baseline)
            assert u.tobytes() == np.clip(baseline, 1, 5).tobytes()
            assert controller.status.activity == "waiting"


def test_the_callers_arrays_are_neither_changed_nor_kept():
    """One loop reuses its buffers, and writes over what it is given."""
    task = {"Q": Q, "R": R, "wait": True, "seed": 0}
    with Controller.connect(None, **task) as tidy, Controller.connect(None, **task) as thrifty:
        x, buffers = np.zeros(2), (np.zeros(2), np.zeros(1))
        for noise in 0.1 * np.random.default_rng(0).standard_normal((300, 2)):
            buffers[0][:], buffers[1][:] = x, K0 @ x
            u, same = tidy.step(x, baseline=K0 @ x), thrifty.step(buffers[0], baseline=buffers[1])
            np.testing.assert_array_equal(same, u)
            same[:] = np.nan
            np.testing.assert_array_equal(np.concatenate(buffers), np.r_[x, K0 @ x])
            x = A @ x + B @ u + noise


def test_a_measured_disturbance_enters_the_model_and_is_fed_forward():
    def last_cost(mode):
        rng = np.random.default_rng(2)
        with Motor(own=PI(), disturbances=1) as motor:
            levels = iter(rng.uniform(-3, 3, (100, 1)).repeat(20, axis=0))
            motor.controller.mode, motor.disturbance = mode, lambda: next(levels)
            run = motor.run(2000)
        assert_keeps_its_word(run)
        return run.cost[1500:].mean(), motor.controller.model

    (ours, model), (theirs, _) = last_cost("learn"), last_cost("baseline")
    assert ours < 0.1 * theirs
    np.testing.assert_allclose(model.B, B, atol=0.05)


@either_baseline
@pytest.mark.parametrize("most", [0.0, 0.05])
def test_max_correction_bounds_the_gain_and_the_test_signal_together(own, most):
    with Motor(own=own(), max_correction=most) as motor:
        run = motor.run(500)
    assert_keeps_its_word(run)
    assert run.authority.max() == most
    assert np.abs(run.correction).max() == pytest.approx(most, abs=1e-12)


def test_each_input_has_its_own_bound():
    options = {"Q": Q, "R": np.eye(2), "max_correction": [0.02, 0], "wait": True, "seed": 0}
    with Controller.connect(None, **options) as controller:
        x, largest = np.zeros(2), np.zeros(2)
        for noise in 0.1 * np.random.default_rng(0).standard_normal((300, 2)):
            u = controller.step(x, baseline=-0.3 * x)
            x, largest = A @ x + 0.5 * u + noise, np.maximum(largest, np.abs(u + 0.3 * x))
    assert largest == pytest.approx([0.02, 0], abs=1e-12)


@either_baseline
def test_another_thread_stops_the_correction_from_the_next_step(own):
    with Motor(own=own()) as motor, ThreadPoolExecutor(1) as operator:
        controller = motor.until_correcting().controller
        operator.submit(setattr, controller, "mode", "baseline").result()
        assert controller.mode == controller.status.mode == "baseline"
        run = motor.run(200)
        assert_on_baseline(run)
        assert set(run.activity) <= set(ON_BASELINE)
        np.testing.assert_array_equal(controller.gain, None if motor.own else K0)
        operator.submit(setattr, controller, "mode", "learn").result()
        assert motor.until_correcting().run(100).correction.any()


def test_a_proof_outlasts_a_stop():
    with Motor() as motor:
        motor.until_improved().controller.mode = "baseline"
        assert set(motor.run(50).activity) == {"holding"}
        motor.controller.mode = "learn"
        assert set(motor.run(50).activity) == {"improved"}


def test_a_frozen_correction_has_no_test_signal_no_new_gain_and_is_still_supervised():
    with Motor() as motor:
        controller = motor.until_correcting().controller
        controller.mode = "freeze"
        gain, run = controller.gain, motor.run(600)
        assert controller.status.mode == "freeze"
        np.testing.assert_array_equal(controller.gain, gain)
        within = (run.correction != 0) & (np.abs(run.correction) < 0.99 * run.authority)
        within = within[:, 0]
        assert within.mean() > 0.7
        assert np.ptp(run.u[within] - run.x[within] @ gain.T) < 1e-9
        motor.B = -B
        assert "fallback" in motor.run(200).activity


@pytest.mark.parametrize("factor", [np.nan, 1e12, -1.0], ids=["NaN", "huge", "sign-flipped"])
@either_baseline
def test_the_status_is_true_whatever_the_learner_proposes(own, factor, monkeypatch):
    honest = Signals.correction
    monkeypatch.setattr(Signals, "correction", lambda *a, **k: factor * honest(*a, **k))
    with Motor(own=own()) as motor:
        run = motor.run(4000)
    assert_keeps_its_word(run)
    assert run.correction.any()
    assert "improved" not in run.activity
    assert run.cost.sum() <= 1.3 * baselines_run(4000, own()).cost.sum()


def assert_supervised(motor):
    """The correction plays on, and is withdrawn when the motor is wired the wrong way round."""
    assert motor.run(100).correction.any()
    motor.B = -B
    run = motor.run(200)
    assert "fallback" in run.activity
    assert_keeps_its_word(run)


def test_a_full_disk_stops_neither_learning_nor_supervision(tmp_path, monkeypatch, caplog):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with Motor(state=tmp_path) as motor:
        motor.run(10)
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", full)
            motor.until_correcting()
            assert motor.warns("cannot be saved")
            assert caplog.text.count("No space left on device") == 1
            assert_supervised(motor)
        motor.B = B
        motor.run(1000)
        assert not motor.warns("cannot be saved")


@pytest.mark.parametrize("server", [None, "standing", "with a horizon"])
def test_a_crashed_learner_leaves_the_correction_supervised(server, processes, monkeypatch, caplog):
    def crash(*arguments, **keywords):
        raise ZeroDivisionError("a bug in the learner")

    address = server and free_address()
    if server:
        kind = (
            ["--standing"] if server == "standing" else ["--clients=1", "--set=schedule.epochs=9"]
        )
        sizes = "--states=2", "--inputs=1"
        processes.start("server", *kind, *sizes, "--listen", address, "--out", "out").wait_for(
            "listening"
        )
    motor = Motor(address=address, name="motor").until_correcting()
    # With a server it crashes on a message, and without one in a review of its own.
    monkeypatch.setattr(BackgroundLearner, "handle" if server else "review", crash)
    for _ in range(60):
        if "a bug in the learner" not in caplog.text:
            motor.run(50)
    try:
        assert "a bug in the learner" in caplog.text
        assert motor.warns("learning has stopped")
        assert_supervised(motor)
    finally:
        with pytest.raises(ZeroDivisionError):
            motor.controller.close()


def test_a_dead_server_stops_neither_learning_nor_supervision(processes):
    address, sizes = free_address(), ("--states=2", "--inputs=1")
    server = processes.start("server", "--standing", *sizes, "--listen", address, "--out", "out")
    server.wait_for("listening")
    with Motor(address=address, name="motor") as motor:
        motor.run(30)
        assert motor.controller.status.connected
        server.kill()
        assert_supervised(motor.until_correcting())
        assert not motor.controller.status.connected


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"R": np.array([[1 + 1j]])}, "R must be real"),
        ({"max_correction": -1}, "max_correction must be zero or more"),
        ({"max_correction": np.nan}, "max_correction must be zero or more"),
        ({"max_correction": [1, 2]}, "max_correction must be one number or 1"),
        ({"max_correction": "much"}, "max_correction must be one number or 1"),
        ({"disturbances": -1}, "disturbances must be a whole number"),
        ({"disturbances": 1.5}, "disturbances must be a whole number"),
        ({"disturbances": True}, "disturbances must be a whole number"),
        ({"disturbances": 10**6}, "inputs"),
        ({"disturbances": 1, "attack": "sign-flip"}, "attacks are for plants without disturbances"),
        ({"Q": [1, 2]}, "Q must have shape"),
        ({"Q": np.ones((2, 3))}, "Q must have shape 2 x 2"),
        ({"R": [[-1]]}, "R must be positive definite"),
        ({"input_limits": (2, 1)}, r"input_limits must be \(lowest, highest\)"),
        ({"input_limits": (1, 2), "operating_input": [3]}, "must span the operating input"),
    ],
)
def test_a_bad_argument_of_connect_is_named(wrong, message):
    with pytest.raises(InputError, match=message):
        Controller.connect(None, **{"Q": Q, "R": R} | wrong)


@pytest.mark.parametrize(
    ("disturbances", "wrong", "message"),
    [
        (0, {"baseline": None}, "step needs baseline="),
        (0, {"baseline": [1, 2]}, "baseline must have shape 1"),
        (0, {"baseline": np.array([np.nan])}, "baseline must be finite"),
        (0, {"baseline": 1e30}, "baseline must be finite and below"),
        (0, {"baseline": "x"}, "baseline"),
        (0, {"disturbance": 1.0}, "disturbances=0, so step takes no disturbance"),
        (2, {"disturbance": None}, "disturbances=2, so step takes disturbance="),
        (2, {"disturbance": 1.0}, "disturbance must have shape 2"),
        (2, {"disturbance": np.array([0, np.inf])}, "disturbance must be finite"),
    ],
)
def test_a_bad_argument_of_step_is_named_and_the_next_step_works(disturbances, wrong, message):
    good = {"baseline": 0.5, "disturbance": np.zeros(2) if disturbances else None}
    with Controller.connect(None, Q=Q, R=R, disturbances=disturbances) as controller:
        with pytest.raises(InputError, match=message):
            controller.step([0, 0], **good | wrong)
        assert controller.step([0, 0], **good) == [0.5]


@pytest.mark.parametrize("wrong", ["stop", "Baseline", None, 0])
def test_a_bad_mode_is_named_and_changes_nothing(wrong):
    with Controller.connect(None, Q=Q, R=R) as controller:
        controller.mode = "freeze"
        with pytest.raises(InputError, match="mode must be one of learn, freeze, baseline, found"):
            controller.mode = wrong
        assert controller.mode == "freeze"


def test_on_a_ramp_the_integrator_keeps_most_of_its_work():
    """What the correction has taken over is a step in the input when it is withdrawn."""
    with Controller.connect(None, Q=[[100]], R=[[1]], lags=2, wait=True, seed=0) as controller:
        rng, speed, load, integral, corrections = np.random.default_rng(0), 1.0, 0.0, 1.0, []
        for step in range(5000):
            setpoint = 1 + 0.001 * max(step - 1500, 0)
            integral += 0.02 * (setpoint - speed)
            baseline = 0.5 * (setpoint - speed) + integral
            (u,) = controller.step(speed, setpoint=setpoint, baseline=baseline)
            load = 0.9 * load + 0.05 * rng.standard_normal()
            speed += 0.1 * (u - load - speed)
            corrections.append(u - baseline)
    assert np.std(corrections[-500:]) > 0.05
    assert np.mean(corrections[-500:]) < 0.25 * (setpoint - 1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"seed": -1}, "seed must be a whole number"),
        ({"seed": "a"}, "seed must be a whole number"),
        ({"state": 5}, "state must be the path of a folder"),
        ({"prior": 5}, "prior must be the path of a folder"),
        ({"period": "1s"}, "period must be a number"),
        ({"input_limits": (0, None)}, "with inf for none"),
        ({"Q": None}, "Q is missing"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(options, words):
    with pytest.raises(InputError, match=words):
        Controller.connect(None, **{"Q": Q, "R": R} | options)


@pytest.mark.parametrize("signal", ["disturbance", "baseline"])
def test_one_wild_value_gets_the_baseline_alone_and_leaves_no_trace(signal):
    rng, pi = np.random.default_rng(2), PI()
    with Motor(own=pi, disturbances=1) as motor:
        motor.disturbance = lambda: rng.uniform(-1, 1, 1)
        before, controller = motor.until_improved().run(300), motor.controller
        told = {"baseline": pi(motor.x), "disturbance": [0.0], signal: [65535.0]}
        assert controller.step(motor.x, **told) == told["baseline"]
        after = motor.run(300)
    assert set(after.activity) == {"improved"}
    assert after.cost.mean() < 1.3 * before.cost.mean()


def test_a_disturbance_that_stays_far_beyond_its_range_is_believed():
    rng = np.random.default_rng(2)
    with Motor(own=PI(), disturbances=1) as motor:
        motor.disturbance = lambda: rng.uniform(-0.1, 0.1, 1)
        motor.until_improved().disturbance = lambda: np.ones(1)
        correction = motor.run(400).correction[:, 0]
    assert (correction[0], correction[-100:].any()) == (0, True)
