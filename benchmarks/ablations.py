"""What each part of rcsi-plus is worth: python benchmarks/ablations.py [--seeds N]

Each row takes one part out, on a case that the part is there for.
"""

import argparse
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

from false_servers import LIES, simulate_false_server
from fleetlqr import load_scenario
from fleetlqr.protocol import methods, schedule
from fleetlqr.protocol.messages import Dimensions
from fleetlqr_lab import simulate
from harness import figure, hardware, header, row, workers

CLIENT, SERVER = "fleetlqr_client.learning.planning", "fleetlqr_server.estimation.pooling"
CASES = {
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


def blind_trust():
    return patch.multiple(f"{CLIENT}.posterior", _SCEPTICISM=1e6, _HIDDEN_SCEPTICISM=1e6)


# The part, the case, and its absence: as a patch, and as scenario keys.
ABLATIONS = [
    ("stages between epochs", "identical", only_epochs, {}),
    ("exploration by need", "identical", nullcontext, {"learning.exploration": PAPER_LEVELS}),
    ("pooling by information", "identical", nullcontext, {"learning.aggregator": "trimmed-mean"}),
    ("personal models", "heterogeneity 0.01", no_spread, {}),
    ("the gate", "cart-poles", lambda: patch(f"{CLIENT}.planner._SURE", float("inf")), {}),
    ("the guard", "heterogeneity 0.03", lambda: patch(f"{CLIENT}.planner._GUARD", 1e9), {}),
    ("the cap on weights", "30% `inflate`", lambda: patch(f"{SERVER}.weights.CAUTION", 0), {}),
    ("the collusion filter", "30% `stealth` 2", nullcontext, {"learning.max_adversaries": 0}),
    ("spare clusters", "30% `blend`", no_spares, {}),
    ("no satellites", "30% omniscient `mimic`", lambda: patch(f"{SERVER}.collusion._REACH", 0), {}),
    ("the client's own test", "false server", blind_trust, {}),
]


def regret(index, seed, *, ablated):
    _, case, without, keys = ABLATIONS[index]
    with without() if ablated else nullcontext():
        scenario = load_scenario(None, CASES[case] | (keys if ablated else {}) | {"seed": seed})
        if case == "false server":
            return simulate_false_server(scenario, LIES["hidden 0.03"])["regret"]
        return simulate(scenario)["regret"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    seeds = range(parser.parse_args().seeds)
    print(f"Mean regret and 95% interval over {len(seeds)} seeds; {hardware()}\n")
    header("Part", "Case", "With", "Without")
    with workers() as pool:
        for index, (part, case, *_) in enumerate(ABLATIONS):
            sides = [
                [pool.submit(regret, index, s, ablated=off) for s in seeds] for off in (False, True)
            ]
            row(part, case, *(figure([job.result() for job in side]) for side in sides))
