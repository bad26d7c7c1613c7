"""What a controller promises one plant, step by step, with no socket."""

import numpy as np
import pytest

from bench_fleet import BenchFleet
from fleetlqr import InputError, Model
from fleetlqr.maths import lqr
from fleetlqr_client.tuning import DEFAULT_TUNING

DOUBLE_INTEGRATOR = Model([[1, 0.1], [0, 1]], [[0], [0.1]]), [[-0.1, -0.4]]
MOTOR = Model([[0.9, 0.1], [-0.1, 0.6]], [[0], [0.5]]), [[-0.1, 0.0]]
RCSI = {"learning.method": "rcsi", "learning.clusters": 1}


class Loop:
    def __init__(
        self,
        plant=DOUBLE_INTEGRATOR,
        *,
        epochs=5,
        lags=0,
        noise=0.1,
        keys=None,
        seed=0,
        Q=None,
        **options,
    ):
        self.model, self.K0 = plant[0], np.array(plant[1])
        self.fleet = BenchFleet(2, 1, 1, lags, epochs, keys)
        Q = np.eye(2) if Q is None else Q
        self.controller = self.fleet.connect("plant", Q, [[1]], self.K0, [seed, 1], **options)
        self.x, self.load, self._noise = np.zeros(2), 0.0, noise
        self._rng = np.random.default_rng(seed)

    def run(self, steps, setpoint=None):
        """The true states, and what each input held beyond the gain's feedback."""
        states, extras = [], []
        for _ in range(steps):
            u = self.u = self.controller.step(self.x, setpoint=setpoint)
            states.append(self.x)
            extras.append(u - self.controller.gain[:, :2] @ self.x)
            self.x = self.model.A @ self.x + self.model.B @ (u + self.load)
            self.x += self._noise * self._rng.standard_normal(2)
            self.fleet.exchange()
        return np.array(states), np.round(extras, 9)

    def finish(self):
        while not self.controller.finished:
            self.run(50)
        return self


def test_k0_is_measured_before_anything_else_and_the_status_tells_the_story():
    loop, story = Loop(MOTOR, epochs=8, Q=np.diag([100.0, 1])), []
    assert not loop.run(6)[1].any()
    while not loop.controller.finished:
        story.append(loop.controller.status.activity)
        loop.run(1)
    assert list(dict.fromkeys(story)) == ["measuring", "exploring", "trial", "improved"]
    assert loop.controller.status.warnings == ()
    assert "measured better than K0" in str(loop.controller.status)


def test_the_status_has_the_costs_of_the_gain_and_of_k0():
    """K0's rests on a few hundred steps at most, so one plant's may be 80% out. It is high on
    average, since the baseline's spells stop soonest where chance has made them costly."""
    Q, (model, K0) = np.diag([100.0, 1]), MOTOR
    found = [Loop(MOTOR, epochs=8, Q=Q, seed=n).finish().controller.status for n in range(12)]
    gains = np.array([model.gain(Q, [[1]]), K0])
    models = np.array([np.hstack([model.A, model.B])] * 2)
    costs = lqr.average_cost(models, gains, Q, np.eye(1), 0.01 * np.eye(2))
    measured = np.mean([(status.cost, status.k0_cost) for status in found], axis=0)
    np.testing.assert_allclose(measured, costs, rtol=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_the_gain_outlasts_the_run_and_its_kicks(seed):
    loop = Loop(epochs=4, seed=seed).finish()
    loop.run(2000)
    gain, kept = loop.controller.gain, 0
    assert gain[0, 0] < -0.5
    for _ in range(8):
        loop.x += [0, 8]
        loop.run(500)
        kept += (loop.controller.gain == gain).all()
    assert kept >= 7


def test_a_fallback_that_a_long_push_brings_ends_when_the_plant_is_calm(caplog):
    loop = Loop(epochs=6).finish()
    for _ in range(30):
        loop.x += [0.5, 0.25]
        loop.run(1)
    assert loop.controller.status.reason.startswith("on K0")
    np.testing.assert_array_equal(loop.controller.gain, loop.K0)
    assert "the baseline took over" in caplog.text
    gains = [(loop.run(300), loop.controller.gain)[1] for _ in range(12)]
    assert any(np.allclose(gain, [[-0.92, -1.68]], rtol=0.3) for gain in gains)


@pytest.mark.parametrize("lags", [0, 2])
@pytest.mark.parametrize("when", [20, 300])
def test_a_wild_sample_gets_no_more_than_k0s_response_and_is_not_learnt(when, lags):
    loop = Loop(lags=lags, epochs=6)
    loop.run(when)
    x = np.add(loop.x, [1e3, 0])
    u = loop.controller.step(x)
    np.testing.assert_allclose(u, loop.K0 @ x, rtol=0.01)
    loop.x = loop.model.A @ loop.x + loop.model.B @ u
    model = loop.finish().controller.model
    np.testing.assert_allclose(model.A[:2, :2], loop.model.A, atol=0.03)
    np.testing.assert_allclose(model.B[:2], loop.model.B, atol=0.03)


@pytest.mark.parametrize("arrives", ["at once", "after the run"])
def test_a_load_leaves_no_steady_error(arrives):
    loop = Loop(MOTOR, noise=0.01, Q=np.diag([10.0, 0]))
    if arrives == "after the run":
        loop.finish()
    loop.load = 0.3
    states, _ = loop.run(2000)
    # Under K0 the error would be 0.27.
    assert abs(states[-500:, 0].mean()) < 0.015


@pytest.mark.parametrize("lags", [0, 2])
def test_setpoints_are_reached_with_no_reset_and_no_alarm(lags, caplog):
    loop = Loop(MOTOR, lags=lags, noise=0.01, epochs=6, Q=np.diag([10.0, 0]))
    # K0 leaves a steady error, which returns in each of its spells until the gain is proven.
    for speed in (0, 1, -1, 1, -1, 1):
        loop.run(300, setpoint=[speed, 0])
    assert loop.controller.status.activity == "improved"
    for speed in (-1, 2, 0.5, 3, -2, 0):
        states, _ = loop.run(300, setpoint=[speed, 0])
        assert states[-150:, 0].mean() == pytest.approx(speed, abs=0.03)
    assert not caplog.text


def test_a_moving_setpoint_is_followed():
    def errors(mode):
        loop = Loop(noise=0.01)
        loop.controller.mode = mode
        loop.run(800)
        found = [loop.run(1, setpoint=[r, 0])[0][0, 0] - r for r in np.linspace(0, 3, 1500)]
        assert loop.controller.status.warnings == ()
        return np.square(found).mean()

    assert errors("learn") < 0.7 * errors("baseline")


def test_dither_obeys_its_bound_whatever_the_server_asks():
    asked = {"learning.exploration": [100.0]}
    free, bounded, dither = Loop(keys=asked).run(800), Loop(keys=asked, max_dither=0.2), []
    while bounded.controller.status.activity != "trial":
        extra = bounded.run(1)[1]
        dither += [extra] * (bounded.controller.status.activity == "exploring")
    assert np.abs(dither).max() == pytest.approx(0.2)
    assert 0.3 < np.abs(free[1]).max() < 5
    assert np.abs(free[0]).max() < 6


def test_a_plant_that_may_not_explore_stays_on_k0_and_says_why():
    loop = Loop(max_dither=0)
    assert not loop.run(850)[1].any()
    status = loop.controller.status
    np.testing.assert_array_equal(loop.controller.gain, loop.K0)
    assert status.activity == "holding"
    assert [warning.split(":")[0] for warning in status.warnings] == ["nothing is being learnt"]


@pytest.mark.parametrize("late", ["the server", "the learner's thread"])
def test_a_wait_is_not_blamed_on_the_plant(late, monkeypatch, caplog):
    loop = Loop(MOTOR, Q=np.diag([100.0, 1]))
    with monkeypatch.context() as patch:
        if late == "the server":
            patch.setattr(loop.fleet.federation, "advance", list)
        else:
            patch.setattr(loop.fleet, "exchange", lambda: None)
        loop.run(1000)
    assert loop.controller.status.activity == "holding"
    loop.finish()
    assert "nothing is being learnt" not in caplog.text
    assert not np.array_equal(loop.controller.gain, loop.K0)


def test_a_gain_that_was_never_tried_is_not_said_to_have_failed(caplog):
    loop = Loop(MOTOR, max_dither=0)
    loop.run(300)
    calm = loop.controller.status.baseline_cost
    gust, rng = 0.0, np.random.default_rng(1)
    for _ in range(400):
        gust = 0.9 * gust + 0.5 * rng.standard_normal()
        loop.x += [gust, 0]
        loop.run(1)
    assert loop.controller.status.baseline_cost > 100 * calm
    assert "took over" not in caplog.text
    assert "measured no better" not in caplog.text


def test_neither_exploring_nor_the_gain_takes_the_state_past_its_limits():
    def speeds(**options):
        loop = Loop(noise=0.01, Q=np.diag([100.0, 1]), **options)
        learning = loop.run(800)[0]
        # The baseline meets the first large move, and the correction earns its part in the next.
        moves = np.vstack([loop.run(300, setpoint=[goal, 0])[0] for goal in (2, 0, 2, 0)])
        return [np.abs(x[:, 1]).max() for x in (learning, moves)]

    assert speeds()[1] > 1.5
    assert max(speeds(state_limits=([-9, -0.6], [9, 0.6]))) <= 0.6

    def peak(seed, **options):
        loop = Loop(MOTOR, seed=seed, Q=np.diag([100.0, 1]), **options)
        return np.abs(loop.run(300)[0][:, 1]).max()

    box = {"state_limits": ([-9, -0.8], [9, 0.8])}
    assert (
        max(peak(seed, **box) for seed in range(3, 7)) <= 0.8 < np.median([*map(peak, range(3, 7))])
    )


def test_a_setpoint_outside_the_limits_is_refused():
    with pytest.raises(InputError, match="setpoint must lie within state_limits"):
        Loop(state_limits=(-1, 1)).run(1, setpoint=[2, 0])


def test_a_controller_is_supervised_under_the_papers_method_too():
    loop = Loop(keys=RCSI | {"learning.first_exploration": 100.0})
    corrections = []
    for _ in range(200):
        (authority,), baseline = loop.controller.status.authority, loop.K0 @ loop.x
        loop.run(1)
        corrections.append(abs(loop.u - baseline)[0])
        assert corrections[-1] <= authority + 1e-8
    assert not any(corrections[:8])
    assert 0 < max(corrections) < 10


def test_the_papers_method_still_falls_back_for_good():
    loop = Loop(keys=RCSI | {"learning.first_exploration": 1.0})
    loop.run(300)
    assert loop.controller.gain[0, 0] < -0.5
    loop.x += [100, 0]
    # It is the learner that checks the paper's bound, at its next review.
    loop.run(DEFAULT_TUNING.review_steps)
    assert not loop.run(600)[1].any()
    np.testing.assert_array_equal(loop.controller.gain, loop.K0)
    assert loop.fleet.federation.summary()["fallbacks"] == 1


def test_a_stuck_sensor_is_warned_of_and_a_working_one_is_not():
    loop = Loop(MOTOR, epochs=8)
    loop.run(300)
    assert not any("sensor" in warning for warning in loop.controller.status.warnings)
    for _ in range(100):
        loop.controller.step([0.3, loop.x[1]])
        loop.x[1] *= -0.9
        loop.fleet.exchange()
    assert any("check the sensor" in warning for warning in loop.controller.status.warnings)
