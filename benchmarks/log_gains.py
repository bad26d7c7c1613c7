"""The gains that `identify` offers, on their true plants: python benchmarks/log_gains.py

Each log is of a random plant with one flaw, or with several. The checks were tuned on seeds from
1000 up, and this measures seeds from 0 up.
"""

import argparse
import logging
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.linalg import expm

from fleetlqr.maths import lqr
from fleetlqr_client.logs import Log
from fleetlqr_client.offline.choices import Settings
from fleetlqr_client.offline.trust.scrutiny import Scrutiny
from fleetlqr_lab.identification.workflow import identify_logs
from harness import header, row, workers

FLAWS = ("delay", "hidden state", "sensor noise", "dead zone", "feedback", "ramps first")
CASES = {"none": (), **{flaw: (flaw,) for flaw in FLAWS}, "several": None}


def signal(rng, rows, flaws):
    levels = rng.uniform(-1, 1, rows).repeat(rng.choice([1, 4, 12, 30]))[:rows]
    if "ramps first" in flaws:
        slow = round(0.72 * rows)
        levels[:slow] = np.interp(np.arange(slow), np.linspace(0, slow, 4), [0, 1, -1, 0])
    return levels


def recorded(rng, flaws):
    """A log; and the true [A B] with delay, for a state that starts with the logged entries."""
    seen, rows = int(rng.integers(1, 3)), int(rng.choice([300, 1000]))
    size, delay = seen + ("hidden state" in flaws), int(rng.integers(1, 6)) * ("delay" in flaws)
    # A chain of lags, which the input enters at the far end.
    rates = np.exp(rng.uniform(np.log(0.02), np.log(0.6), size))
    chain = np.diag(np.r_[-rates, 0]) + np.diag(rates * rng.uniform(0.5, 3, size), 1)
    model = expm(chain)[:size]
    width = rng.uniform(0.1, 0.4) * ("dead zone" in flaws)
    sensor = rng.choice([0.03, 0.1, 0.3]) * ("sensor noise" in flaws)
    test, loud = signal(rng, rows, flaws), rng.choice([0.003, 0.03]) * np.sqrt(rates)
    feedback, load = 0.0, np.zeros(rows)
    if "feedback" in flaws:
        feedback, test = -0.5 / np.prod(np.diag(chain, 1) / rates), rng.choice([0, 0.03, 1]) * test
        load = 0.5 * np.sin(np.cumsum(rng.normal(0, 0.1, rows)))
    x, states, inputs = np.zeros(size), np.zeros((rows, seen)), np.zeros(rows + delay)
    for t in range(rows):
        states[t] = x[:seen] + sensor * rng.standard_normal(seen)
        inputs[t + delay] = test[t] + feedback * states[t, 0]
        acting = inputs[t] - np.clip(inputs[t], -width, width) + load[t]
        x = model @ np.r_[x, acting] + loud * rng.standard_normal(size)
    names = [f"x{i}" for i in range(seen)], ["u"]
    return Log("log", Path("log"), *names, [(states, inputs[delay:, None])], 1.0, []), model, delay


def is_stable(model, delay, K, seen, lags):
    """With the state [x, x(t−1), …, u(t−1), …], written out apart from the code under test."""
    size, past = len(model), max(lags, delay)
    whole = size * (lags + 1) + past

    def step(state):
        xs, us = state[: whole - past].reshape(lags + 1, size), state[whole - past :]
        us = np.r_[K @ np.r_[xs[:, :seen].ravel(), us[:lags]], us]
        return np.r_[model @ np.r_[xs[0], us[delay]], xs[:-1].ravel(), us[:past]]

    return lqr.is_stable(np.array([step(unit) for unit in np.eye(whole)]).T)


def outcome(case, seed, lags, *, checked):
    """Whether a gain is offered, and whether it is unstable."""
    logging.disable(logging.WARNING)
    rng = np.random.default_rng([seed, list(CASES).index(case)])
    flaws = CASES[case] if CASES[case] is not None else rng.choice(FLAWS, 3, replace=False)
    log, model, delay = recorded(rng, list(flaws))
    unchecked = patch.object(Scrutiny, "of", lambda recording: Scrutiny(recording, [], None))
    with nullcontext() if checked else unchecked:
        run = identify_logs([log], Settings(lags, Q=rng.choice([1, 10, 100])))
    K, seen = run["clients"][0]["K"], len(log.state_names)
    return K is not None, K is not None and not is_stable(model, delay, K, seen, run["lags"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    print(f"Of {len(seeds)} logs: gains offered / unstable among them\n")
    header("Flaw", "Without the richer models", "With them", "With them and `--lags auto`")
    with workers() as pool:
        for case in CASES:
            columns = [
                [pool.submit(outcome, case, seed, lags, checked=checked) for seed in seeds]
                for lags, checked in ((0, False), (0, True), ("auto", True))
            ]
            counts = (np.sum([job.result() for job in jobs], axis=0) for jobs in columns)
            row(case, *(f"{offered} / {unstable}" for offered, unstable in counts))
