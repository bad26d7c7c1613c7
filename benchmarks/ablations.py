"""What each part of rcsi-plus is worth: python benchmarks/ablations.py [--seeds N]

Each row takes one part out, on a case that the part is there for.
"""

import argparse
import logging
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from false_servers import LIES, simulate_false_server
from fleetlqr import load_scenario
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.protocol import methods, schedule
from fleetlqr_lab import simulate
from fleetlqr_server.estimation.pooling import collusion
from harness import figure, hardware, header, row, workers
from rigs import CASES
from trials import Trial, fixed

CLIENT, SERVER = "fleetlqr_client.learning", "fleetlqr_server.estimation.pooling"
STEPPING = "fleetlqr_client.live.stepping"
NEVER = 1e6
FLEETS = {
    "identical": {},
    "heterogeneity 0.01": {"fleet.heterogeneity": 0.01},
    "heterogeneity 0.03": {"fleet.heterogeneity": 0.03},
    "cart-poles": {"fleet.plants": "cartpole"},
    "30% `stealth` 2": {"adversary": {"fraction": 0.3, "attack": "stealth", "strength": 2}},
    "30% `inflate`": {"adversary": {"fraction": 0.3, "attack": "inflate"}},
    "30% `blend`": {"adversary": {"fraction": 0.3, "attack": "blend"}},
    "30% omniscient `mimic`": {
        "adversary": {"fraction": 0.3, "attack": "mimic", "strength": 1.5, "omniscient": True}
    },
    "heterogeneity 0.01, 30% `inflate` 4": {
        "fleet.heterogeneity": 0.01,
        "adversary": {"fraction": 0.3, "attack": "inflate", "strength": 4},
    },
    "false server": {},
}
PAPER_LEVELS = [
    schedule.paper_exploration(Dimensions(3, 2), end, 20, 0) for end in schedule.epoch_ends(50, 10)
]


def only_epochs():
    method = replace(methods.METHODS["rcsi-plus"], stage_ends=schedule.epoch_ends)
    return patch.dict(methods.METHODS, {"rcsi-plus": method})


def no_spread():
    return patch(f"{SERVER}.mixture.fitted_spread", lambda mixture: mixture.metric.spread)


def no_spares():
    return patch(f"{SERVER}.search._PRICE", 1e9)


def one_look():
    def filtered(metric, shares, _):
        kept, excess = collusion._filtered(collusion._Cluster(metric, shares), len(metric.spread))
        return kept.shares, excess.T @ excess / len(excess)

    return patch(f"{SERVER}.estimator.without_colluders", filtered)


def off(module, **constants):
    return lambda: patch.multiple(f"{CLIENT}.{module}", **constants)


# The part, the case, and its absence: as a patch, and as scenario keys.
ABLATIONS = [
    ("stages between epochs", "identical", only_epochs, {}),
    ("exploration by need", "identical", nullcontext, {"learning.exploration": PAPER_LEVELS}),
    ("pooling by information", "identical", nullcontext, {"learning.aggregator": "trimmed-mean"}),
    ("personal models", "heterogeneity 0.01", no_spread, {}),
    ("the gate", "cart-poles", off("planning.target", _SURE=NEVER), {}),
    ("the guard", "heterogeneity 0.03", off("safety.threshold", _GUARD=NEVER), {}),
    ("the cap on weights", "30% `inflate`", lambda: patch(f"{SERVER}.weights.CAUTION", 0), {}),
    ("the collusion filter", "30% `stealth` 2", nullcontext, {"learning.max_adversaries": 0}),
    ("its second look", "30% `stealth` 2", one_look, {}),
    (
        "a spread that cannot be hidden",
        "heterogeneity 0.01, 30% `inflate` 4",
        lambda: patch(f"{SERVER}.mixture._TOO_CLOSE", NEVER),
        {},
    ),
    ("spare clusters", "30% `blend`", no_spares, {}),
    ("no satellites", "30% omniscient `mimic`", lambda: patch(f"{SERVER}.collusion._REACH", 0), {}),
    (
        "the client's own test",
        "false server",
        off("belief.posterior", _SCEPTICISM=NEVER, _HIDDEN_SCEPTICISM=NEVER),
        {},
    ),
]

# The part, a case of real_plants.py, its lags, and the patch.
PLANT_ABLATIONS = [
    ("the constant", "load_2V", 0, off("belief.structure", _CONSTANT_EVIDENCE=NEVER)),
    ("choosing the lags", "ideal", 4, off("belief.shortening", _LAG_PRICE=-NEVER)),
    ("leaving wild samples out", "glitch", 0, off("intake.screening", _WILD=NEVER, _LOUDER=NEVER)),
    ("the lookout for change", "unload_mid", 0, off("intake.lookout", _CHANCE=NEVER)),
    ("enlarged errors", "encoder_diff", 0, lambda: patch("fleetlqr.maths.misfit._MOST", 1)),
    (
        "the trial",
        "hidden_saturation",
        0,
        off("safety.trial", _FAILURE=NEVER, _SUSPECT_FAILURE=NEVER),
    ),
    ("the allowance", "sensor_10x", 0, off("safety.allowance", _CAP=NEVER, _BUDGET=NEVER)),
    ("the guard at each step", "unload_mid", 0, off("safety.threshold", _GUARD=NEVER)),
    (
        "leaps",
        "no_noise_kicks",
        0,
        lambda: patch("fleetlqr_client.live.stepping.guard._LEAP", np.inf),
    ),
]
PLANTS = 4


def over_K0(index, seed, *, ablated):
    """The costs of the whole run and of its last quarter, as multiples of K0's."""
    logging.disable(logging.WARNING)
    _, name, lags, without = PLANT_ABLATIONS[index]
    with without() if ablated else nullcontext():
        scores = Trial(CASES[name], range(PLANTS), seed, lags).run()
    base = [fixed(CASES[name], plant, seed, reference=False) for plant in range(PLANTS)]
    return np.sum(scores, axis=0)[:2] / np.sum(base, axis=0)[:2]


def table(pool, ablations, measure, seeds, cell):
    header("Part", "Case", "With", "Without")
    started = [
        [[pool.submit(measure, index, s, ablated=gone) for s in seeds] for gone in (False, True)]
        for index in range(len(ablations))
    ]
    for (part, case, *_), sides in zip(ablations, started, strict=True):
        row(part, case, *(cell([job.result() for job in side]) for side in sides))


def regret(index, seed, *, ablated):
    _, case, without, keys = ABLATIONS[index]
    with without() if ablated else nullcontext():
        scenario = load_scenario(None, FLEETS[case] | (keys if ablated else {}) | {"seed": seed})
        if case == "false server":
            return simulate_false_server(scenario, LIES["hidden 0.03"])["regret"]
        return simulate(scenario)["regret"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    seeds = range(parser.parse_args().seeds)
    print(f"Mean regret and 95% interval over {len(seeds)} seeds; {hardware()}\n")
    with workers() as pool:
        table(pool, ABLATIONS, regret, seeds, figure)
        print("\nMean cost over K0's, for the whole run / its last quarter\n")
        table(
            pool,
            PLANT_ABLATIONS,
            over_K0,
            seeds,
            lambda x: "{:#.3g} / {:#.3g}".format(*np.mean(x, 0)),
        )
