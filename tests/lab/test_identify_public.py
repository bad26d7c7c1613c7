"""The figures of docs/logs.md, on measured logs."""

import numpy as np

from fleetlqr_lab import identify
from support.logs import partition
from support.runs import shared_data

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
    assert all(client["K"] is None for client in clients.values() if not client["beats_hold"])
    assert "Q1 never varies" in clients["b01"]["no_gain"]
    assert clients["b04"]["K"]
    assert "different sample periods" in run["warnings"][0]
