"""One simulation of a sweep, and the figures that are kept of it."""

import hashlib
import json
import math
import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from fleetlqr.scenario.keys import Scenario
from fleetlqr.scenario.loading import from_table
from fleetlqr.scenario.resolution import with_rule
from fleetlqr_lab.simulator import simulate_quietly
from fleetlqr_lab.sweeps.own_function import OwnFunction

RULE = "learning.aggregator"
ATTACK = "adversary.attack"

Figures = dict[str, float | None]

# With their titles. No timings: they would differ from one worker to the next.
METRICS = {
    "regret": "Regret per honest client",
    "cost_ratio": "Cost over the optimum",
    "estimation_error": "Error of the clients' models",
    "misclassified": "Share misclassified",
    "clusters": "Clusters",
    "fallbacks": "Fallbacks",
    "rejected": "Rejected messages",
    "model_error": "Error of the server's models",
    "unstable": "Unstable honest plants",
    "liars": "Liars",
    "precision": "Precision of suspicion",
    "recall": "Recall of suspicion",
}


@dataclass(frozen=True)
class Cell:
    scenario: Scenario
    functions: Mapping[str, OwnFunction]  # callables, by the key that each replaces
    files: Mapping[str, OwnFunction]  # code that the scenario names, by its key

    def identity(self, release: str) -> str:
        """A digest of all that decides the result, under this release of fleetlqr."""
        own = {**self.files, **self.functions}
        prints = {key: [code.content.hex(), code.sources] for key, code in own.items()}
        content = json.dumps([release, self.scenario.as_dict(), prints], sort_keys=True)
        return hashlib.sha256(content.encode()).hexdigest()[:32]


def measure(cell: Cell) -> Figures:
    # Fresh copies, so that no state passes from one cell to the next.
    own = {key: pickle.loads(function.content) for key, function in cell.functions.items()}
    with TemporaryDirectory() as folder:
        names = {key: code.name_here(Path(folder, key)) for key, code in cell.files.items()}
        scenario = with_rule(from_table(cell.scenario.as_dict(), names), own.get(RULE))
        run = simulate_quietly(scenario, rule=own.get(RULE), attack=own.get(ATTACK))
    run |= {
        # The summary's mean leaves out the unstable plants, whose cost has no bound.
        "cost_ratio": math.inf if run["unstable"] else run["cost_ratio"],
        "estimation_error": run["history"]["error"][-1],
        "clusters": len(run["clusters"]),
        "rejected": sum(run["rejected"].values()),
    }
    return {name: run[name] for name in METRICS}
