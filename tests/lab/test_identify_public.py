"""The figures of docs/guides/logs.md, on measured logs."""

import numpy as np
import pytest

from fleetlqr_client.logs.request import Request
from fleetlqr_lab import identify
from fleetlqr_lab.identification.gathering import gather
from support.logs import partition
from support.runs import shared_data

pytestmark = pytest.mark.slow

FLIGHT = ["roll", "pitch", "roll_dot", "pitch_dot", "yaw_dot"], ["mot0", "mot1", "mot2", "mot3"]


def files(name):
    return sorted(shared_data(name).glob("*.csv"))


def test_different_motors_never_share_a_cluster():
    run = identify(files("dcmotor"), ["y"], ["u"])
    for group in partition(run):
        assert len({name[0] for name in group}) == 1
        assert not {"b01", "b03"} <= group
    warnings = {client["name"]: client["warnings"] for client in run["clients"]}
    assert "gap in time (a step of 6.5" in warnings["b02"][0]


def test_short_flights_gain_from_pooling():
    clients = identify(files("crazyflie"), *FLIGHT, lags=1, fit_rows=100)["clients"]
    assert sum(client["error"] < client["error_alone"] for client in clients) >= 12
    assert np.median([client["error"] / client["error_alone"] for client in clients]) < 0.7


def test_whole_flights_beat_holding_the_last_state():
    assert all(client["beats_hold"] for client in identify(files("crazyflie"), *FLIGHT)["clients"])


def test_every_heater_log_loads_and_only_some_get_a_gain():
    states, inputs = ["T1|Temperature 1|4", "T2|Temperature 2|5"], ["Q1|Heater 1|2"]
    run = identify(files("tclab"), states, inputs, time="time|1")
    clients = {client["name"]: client for client in run["clients"]}
    assert len(clients) == 22
    assert all(client["A"] for client in clients.values())
    assert all((client["law"] is None) == bool(client["no_gain"]) for client in clients.values())
    assert "Q1 never varies" in clients["b01"]["no_gain"]
    assert clients["b04"]["K"]
    assert "different sample periods" in run["warnings"][0]


def test_the_rooms_get_no_gain_of_the_wrong_sign():
    folder = shared_data("rooms")
    columns = ["bms_co2__ppm"], ["bms_valve_frac__0"]
    for options in ({}, {"lags": "auto"}, {"Q": 1e-6}):
        run = identify(sorted(folder.glob("*.parquet")), *columns, plant_column="id", **options)
        assert [client["K"] or client["law"] for client in run["clients"]] == [None] * 3
    sparse, long = identify(sorted(folder.glob("*.zip")), ["co2__ppm"], ["valve_frac__0"])[
        "clients"
    ]
    np.testing.assert_allclose(sparse["A"], long["A"], rtol=1e-6)


def test_the_servos_firmware_gains_stay_apart_under_lags():
    columns = ["position", "speed"], ["goal_position"]
    run = identify(files("bam/csv"), *columns, lags=1)
    assert not any({"kp100", "kp400"} <= {name[:5] for name in group} for group in partition(run))
    (client,) = identify(sorted(shared_data("bam").glob("*.json")), *columns)["clients"]
    assert (client["rows"], client["period"]) == (1124, pytest.approx(0.00534, rel=0.01))


def test_the_robots_motors_are_late():
    clients = identify(files("robotino")[2:], ["{plant}vel"], ["{plant}setvel"])["clients"]
    assert [client["period"] for client in clients] == pytest.approx([0.0308] * 3, rel=0.01)
    assert all(2 < client["design"]["dead_time"][0] / 0.0308 < 4 for client in clients)


def test_the_other_sets_load_as_saved():
    def periods(paths, states, inputs):
        logs, skipped = gather(paths, Request([states], [inputs]), skip_bad=True)
        return [log.period for log in logs], len(skipped)

    found, skipped = periods(files("micromouse"), "{plant}Speed", "{plant}Command")
    assert (len(found), skipped) == (26, 0)
    assert 0.0019 < min(found) < max(found) < 0.0111
    px4 = shared_data("px4")
    topics = "vehicle_angular_velocity.xyz[0]", "actuator_controls_0.control[0]"
    for path, columns in (
        (px4 / "sample_log_small.ulg", topics),
        (px4 / "csv", ("xyz[0]", "control[0]")),
    ):
        assert periods([path], *columns) == ([pytest.approx(0.00489, rel=0.01)], 0)
    found, skipped = periods(files("arduino-servo"), "enconder", "controlSignal|inputSignal")
    assert (len(found), skipped, max(found)) == (9, 5, pytest.approx(0.1))
