"""A controller in the user's own loop, against a real server process."""

import runpy
import signal
import time

import control
import numpy as np
import pytest

from fleetlqr import InputError, Model, RunError
from fleetlqr.maths import lqr
from fleetlqr_client import Controller
from support.processes import TIMEOUT, free_address, read_summary
from support.runs import ROOT

PLANT = Model([[1.0, 0.1], [0.0, 1.0]], [[0.0], [0.1]])
TASK = {"Q": np.eye(2), "R": [[1.0]], "K0": [[-0.1, -0.4]]}


def server_command(address, clients, epochs, *more):
    sizes = ["--states", 2, "--inputs", 1, "--clients", clients]
    return [
        "server",
        "--listen",
        address,
        *sizes,
        f"--set=schedule.epochs={epochs}",
        "--out",
        "out",
        *more,
    ]


def excess_cost(model, K, Q, R, noise=(1, 1)):
    gains = np.array([K, model.gain(Q, R)])
    models = np.array([np.hstack([model.A, model.B])] * 2)
    cost, least = lqr.average_cost(models, gains, np.array(Q), np.array(R), np.diag(noise) ** 2)
    return cost / least - 1


class Loop:
    def __init__(self, controller, seed=0):
        self.controller, self.x, self._rng = controller, np.zeros(2), np.random.default_rng(seed)

    def advance(self, u):
        self.x = PLANT.A @ self.x + PLANT.B @ u + 0.1 * self._rng.standard_normal(2)

    def until(self, condition):
        end = time.monotonic() + TIMEOUT
        while not condition():
            assert time.monotonic() < end
            self.advance(self.controller.step(self.x))
            time.sleep(1e-4)


@pytest.mark.slow
def test_nonlinear_pendulums_of_two_builds_learn_despite_a_liar(processes, tmp_path):
    example, address = runpy.run_path(ROOT / "examples/pendulums.py"), free_address()
    server = processes.start(*server_command(address, 9, 5))
    fleet = example["balance"](address)
    server.expect()
    clients = {
        client["name"]: client for client in read_summary(tmp_path / "out")["runs"][0]["clients"]
    }
    assert clients.pop("liar")["unlike"] > 0.5
    labels = [client["cluster"] for client in clients.values()]
    assert labels == [labels[0]] * 4 + [labels[4]] * 4 != [labels[0]] * 8
    for name, client in clients.items():
        pendulum, controller = fleet[name]
        inertia = pendulum.mass * pendulum.length**2
        rates = [[0, 1], [9.81 / pendulum.length, -0.05 / inertia]], [[0], [1 / inertia]]
        upright = Model.from_system(control.ss(*rates, np.eye(2), 0), example["PERIOD"])
        costs = example["Q"], example["R"], (0.002, 0.03)
        before, after = (excess_cost(upright, K, *costs) for K in (example["K0"], controller.gain))
        assert after < before / 10
        assert controller.gain.tolist() == client["K"]
        assert (client["regret"], client["true_A"]) == (None, None)


def test_gymnasium_pendulums_with_a_delay_and_a_load_say_how_much_they_gained(processes, tmp_path):
    example, address = runpy.run_path(ROOT / "examples/gymnasium_pendulums.py"), free_address()
    server = processes.start(*server_command(address, 4, 6, "--lags", 2))
    fleet = example["balance"](address)
    assert "measured cost / K0's" in server.expect().out
    clients = read_summary(tmp_path / "out")["runs"][0]["clients"]
    for client, (rig, controller) in zip(clients, fleet, strict=True):
        # Under K0 the load holds the angle at 0.04 or more.
        assert abs(rig.sense()[0]) < 0.025
        assert (client["activity"], client["lags"], client["suspicion"]) == ("improved", 1, 0)
        assert client["cost"] < client["k0_cost"] / 10
        assert np.shape(client["K"]) == controller.gain.shape == (1, 8)
        assert np.shape(client["A"]) == controller.model.A.shape == (8, 8)
    assert "Measured cost per step" in (tmp_path / "out/report.html").read_text()


def test_lags_must_be_the_servers(processes):
    address = free_address()
    processes.start(*server_command(address, 1, 3, "--lags", 2)).wait_for("listening")
    for lags in (0, 1):
        with pytest.raises(InputError, match="has 2 states, 1 inputs and 2 lags, not"):
            Controller.connect(address, name="odd", lags=lags, **TASK)


def test_one_thread_drives_plants_whose_steps_and_resets_differ(processes, tmp_path):
    address = free_address()
    server = processes.start(*server_command(address, 2, 4, "--set=network.deadline=100"))
    with (
        Controller.connect(address, name="steady", wait=True, seed=1, **TASK) as steady,
        Controller.connect(address, name="fitful", wait=True, seed=2, **TASK) as fitful,
    ):
        one, two, turns, end = Loop(steady), Loop(fitful, 1), 0, time.monotonic() + 90
        while not (steady.finished and fitful.finished):
            turns += 1
            one.advance(steady.step(one.x))
            if turns % 7:
                two.advance(fitful.step(two.x))
            else:
                fitful.reset()
    assert time.monotonic() < end, "a round waited for its deadline"
    server.expect()
    (run,) = read_summary(tmp_path / "out")["runs"]
    assert (run["finished"], run["rejected"]) == (True, {})


def test_limits_episodes_refused_states_and_costs_of_ones_own(processes):
    address = free_address()
    processes.start(*server_command(address, 2, 6, "--period", 0.1)).wait_for("listening")
    with pytest.raises(InputError, match="has 2 states and 1 inputs, not 1 and 1"):
        Controller.connect(address, name="odd", Q=[[1]], R=[[1]], K0=[[0]])
    with pytest.raises(InputError, match=r"sampled every 0\.1 s, not 0\.5 s"):
        Controller.connect(address, name="slow", period=0.5, **TASK)
    shifted = {"operating_state": [5, 0], "operating_input": [2], "input_limits": (1.5, 2.5)}
    thrifty = TASK | {"R": [[10.0]]}
    with (
        Controller.connect(
            address, name="limited", wait=True, seed=1, **TASK, **shifted
        ) as limited,
        Controller.connect(address, name="weak", wait=True, seed=2, **thrifty) as weak,
    ):
        one, two, inputs, got = Loop(limited, 3), Loop(weak, 4), [], None
        while not (limited.finished and weak.finished):
            inputs.append(limited.step(np.add(one.x, [5, 0])))
            one.advance(inputs[-1] - 2)
            got = np.round(weak.step(two.x, applied=got), 0)
            two.advance(got)
            if len(inputs) % 100 == 0:
                one.x, two.x = np.array([3.0, -1.0]), np.zeros(2)
                limited.reset()
                weak.reset()
            if len(inputs) == 150:
                for bad in (np.array([np.nan, 0]), [1, 2, 3], [[1], [2]], "x", [1e200, 0]):
                    for controller in (limited, weak):
                        with pytest.raises(InputError, match="state"):
                            controller.step(bad)
    assert (np.min(inputs), np.max(inputs)) == (1.5, 2.5)
    for controller, task in ((limited, TASK), (weak, thrifty)):
        np.testing.assert_allclose(controller.model.A, PLANT.A, atol=0.03)
        np.testing.assert_allclose(controller.model.B, PLANT.B, atol=0.03)
        assert excess_cost(PLANT, controller.gain, task["Q"], task["R"]) < 0.03


@pytest.mark.slow
def test_the_loop_goes_on_while_the_server_is_absent_frozen_gone_or_back(processes):
    address = free_address()
    command = server_command(address, 1, 6)
    with Controller.connect(address, name="robot", seed=0, **TASK) as controller:
        loop = Loop(controller)
        np.testing.assert_array_equal(controller.step([0.01, 0.0]), [-0.001])
        server = processes.start(*command)
        loop.until(lambda: "epoch 4 of" in server.err)
        server.send_signal(signal.SIGSTOP)
        steps = iter(range(1000))
        loop.until(lambda: next(steps, None) is None)
        server.kill()
        steps = iter(range(1000))
        loop.until(lambda: next(steps, None) is None)
        # With the plant at rest, any input would be exploration.
        controller.reset()
        assert controller.step([0, 0]) == 0
        assert not controller.status.connected
        controller.reset()
        assert not controller.finished
        server = processes.start(*command)
        loop.until(lambda: controller.finished)
    server.expect()
    assert excess_cost(PLANT, controller.gain, TASK["Q"], TASK["R"]) < 0.1


def test_a_late_controller_catches_up_and_resumes_from_its_state(processes, tmp_path):
    address = free_address()
    processes.start(*server_command(address, 1, 7)).wait_for("listening")
    options = TASK | {"wait": True, "seed": 0}
    with Controller.connect(address, name="early", **options) as early:
        first = Loop(early)
        for _ in range(900):
            first.advance(early.step(first.x))
        with Controller.connect(address, name="late", state=tmp_path / "state", **options) as late:
            second = Loop(late, 1)
            for _ in range(500):
                second.advance(late.step(second.x))
        assert excess_cost(PLANT, late.gain, TASK["Q"], TASK["R"]) < 0.1
        with Controller.connect(address, name="late", state=tmp_path / "state", **options) as back:
            second.controller = back
            second.until(lambda: back.model is not None)
            np.testing.assert_allclose(back.model.A, late.model.A, atol=0.02)


def test_giving_up_ends_the_loop_with_a_clear_error_and_keeps_the_gain(caplog):
    controller = Controller.connect(free_address(), name="robot", give_up=0.3, wait=True, **TASK)
    Loop(controller).until(lambda: controller.finished)
    assert "the plant stays under its last gain" in caplog.text
    np.testing.assert_array_equal(controller.step([1, 0]), [-0.1])
    with pytest.raises(RunError, match=r"gave up after 0\.3 s"):
        controller.close()


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"Q": np.eye(3)}, r"Q must have shape 2 x 2, found 3 x 3 \(K0 is 1 inputs by 2"),
        ({"R": [[0]]}, "R must be positive definite"),
        ({"K0": [1, 2]}, "K0 must have shape"),
        ({"input_limits": (1, 2)}, "must span the operating input"),
        ({"input_limits": 3}, r"must be \(lowest, highest\)"),
        ({"state_limits": ([1, -1], 2)}, "must span the operating state"),
        ({"max_dither": -1}, "max_dither must be zero or more"),
        ({"max_dither": [1, 2]}, "max_dither must be one number or 1"),
        ({"lags": 1.5}, "lags must be a whole number"),
        ({"lags": 10**6}, "lags"),
        ({"operating_state": [1]}, "operating_state must have shape 2"),
        ({"attack": "flip"}, "did you mean 'sign-flip'"),
        ({"period": 0}, "period must be a positive"),
        ({"give_up": None}, "give_up must be a number of seconds"),
        ({"name": "a\nb"}, "printable"),
    ],
)
def test_bad_arguments_are_named(wrong, message):
    with pytest.raises(InputError, match=message):
        Controller.connect(free_address(), **{"name": "robot", **TASK, **wrong})


@pytest.mark.slow
def test_a_plant_stays_under_control_when_its_own_attack_fails(processes, tmp_path):
    (tmp_path / "mine.py").write_text("def careless(view, strength):\n    return 1 / 0\n")
    address, attack = free_address(), f"{tmp_path}/mine.py:careless"
    processes.start(*server_command(address, 1, 4))
    loop = Loop(Controller.connect(address, name="liar", attack=attack, wait=True, **TASK))
    loop.until(lambda: loop.controller.finished)
    for _ in range(500):
        loop.advance(loop.controller.step(loop.x))
    assert np.abs(loop.x).max() < 10
    with pytest.raises(RunError, match=r"careless failed in round 1 .*mine\.py, line 2"):
        loop.controller.close()
