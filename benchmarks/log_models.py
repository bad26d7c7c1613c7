"""Free runs of the design model on measured logs: python benchmarks/log_models.py DATA

It compares with SIPPY (pip install sippy_unipi). Each model is fitted to the first 70% of a log's
longest stretch, and runs freely over the rest from the initial state that suits it best. Errors
are root mean squares, in standard deviations of each state.
"""

import argparse
import contextlib
import io
import logging
from pathlib import Path

import numpy as np
from scipy import signal

from fleetlqr_client.logs.request import Request
from fleetlqr_client.offline.design.fitting import Samples, identified
from fleetlqr_lab.identification.gathering import gather
from harness import header, row

ROWS = 1500
SETS = {
    "dcmotor": ("*.csv", Request(["y"], ["u"])),
    "tclab": ("*.csv", Request(["T1|Temperature 1|4"], ["Q1|Heater 1|2"], "time|1")),
    "robotino": ("*.csv", Request(["{plant}vel"], ["{plant}setvel"])),
    "bam": ("csv/*.csv", Request(["position", "speed"], ["goal_position"])),
    "micromouse": ("*.csv", Request(["{plant}Speed"], ["{plant}Command"])),
    "arduino-servo": ("*.csv", Request(["enconder"], ["controlSignal|inputSignal"])),
    "crazyflie": ("*.csv", Request(["roll_dot"], ["mot0", "mot1", "mot2", "mot3"])),
    "rooms": (
        "*.parquet",
        Request(["bms_co2__ppm"], ["bms_valve_frac__0"], None, None, None, "id"),
    ),
    "px4": (
        "*.ulg",
        Request(["vehicle_angular_velocity.xyz[0]"], ["actuator_controls_0.control[0]"]),
    ),
}


def ours(y, u, cut):
    """Its steps are means over several rows, which are interpolated for the rows themselves."""
    model = identified([(y[:cut], u[:cut])], None, fed_back=False)[1]
    late = min(int(model.delays.max()), cut)
    held = Samples([(y[cut - late :], u[cut - late :])], model.stride, late)
    ((times, means, _),), depth = held.pieces, len(model.taps)
    means[depth:] -= held.errors(model, 1, 0)[0]
    middles = times - late + (model.stride - 1) / 2
    run = np.transpose([np.interp(np.arange(len(y) - cut), middles, x) for x in means.T])
    return y[cut:] - run


def left_by_free_motion(misses, motions):
    return misses - motions @ np.linalg.lstsq(motions, misses)[0]


def sippy(y, u, method, **options):
    from sippy_unipi import system_identification

    with contextlib.redirect_stdout(io.StringIO()):
        return system_identification(y.T.copy(), u.T.copy(), method, **options)


def n4sid(y, u, cut):
    fit = sippy(y[:cut], u[:cut], "N4SID", IC="BIC", SS_orders=[1, 6])
    forced = signal.dlsim((fit.A, fit.B, fit.C, fit.D, 1), u[cut:])[1]
    motions = np.vstack([fit.C @ np.linalg.matrix_power(fit.A, t) for t in range(len(forced))])
    return left_by_free_motion((y[cut:] - forced).ravel(), motions)


def output_error(y, u, cut):
    """Of second order, for each state by itself."""
    misses, inputs = [], u.shape[1]
    orders = [2, 2, 0] if inputs == 1 else [[[2] * inputs], [2], [[0] * inputs]]
    for state in y.T:
        fit, miss = sippy(state[:cut, None], u[:cut], "OE", OE_orders=orders), state[cut:]
        for top, bottom, column in zip(fit.G.num[0], fit.G.den[0], u[cut:].T, strict=True):
            miss = miss - signal.lfilter(np.pad(top, (len(bottom) - len(top), 0)), bottom, column)
        motions = signal.lfilter([1], bottom, np.eye(len(miss), len(bottom) - 1), axis=0)
        misses.append(left_by_free_motion(miss, motions))
    return np.array(misses)


def errors(log):
    y, u = (part[:ROWS] for part in max(log.segments, key=lambda segment: len(segment[0])))
    cut = round(0.7 * len(y))
    if len(y) < 150 or not all(np.ptp(part[:cut], axis=0).all() for part in (y, u)):
        return None
    y, u = ((part - part[:cut].mean(axis=0)) / part[:cut].std(axis=0) for part in (y, u))
    return [np.sqrt(np.mean(method(y, u, cut) ** 2)) for method in (ours, n4sid, output_error)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the sets in docs/guides/logs.md")
    parser.add_argument("--logs", type=int, default=3, help="from each set, evenly spaced")
    arguments, ratios = parser.parse_args(), []
    logging.disable(logging.WARNING)
    header("Set", "Logs", "Design model", "N4SID", "Output error", "Ratio to the better")
    for name, (pattern, request) in SETS.items():
        logs = gather(sorted((arguments.data / name).glob(pattern)), request, skip_bad=True)[0]
        if found := list(filter(None, map(errors, logs[:: -(-len(logs) // arguments.logs)]))):
            ratios += [own / min(others) for own, *others in found]
            medians = *np.median(found, axis=0), np.median(ratios[-len(found) :])
            row(name, len(found), *(f"{value:.2f}" for value in medians))
    print(f"\nThe median ratio over {len(ratios)} logs is {np.median(ratios):.2f}.")
