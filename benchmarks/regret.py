"""The regret of rcsi-plus against its targets: python benchmarks/regret.py [--seeds N]

The defaults were tuned on seeds from 1000 up. Attacks are ranked, and `rcsi` is tuned for each
row, on seeds from 500 up. Everything is then measured on seeds from 0 up.
"""

import argparse
import itertools
import json
import logging
import math

import numpy as np

import fleets
from false_servers import LIES, simulate_false_server, simulate_tailoring_server
from fleetlqr import load_scenario
from fleetlqr_client.attacks import ATTACKS
from fleetlqr_lab import simulate
from harness import figure, hardware, header, ratio, row, verdict, workers

SEARCHED = ("searched", "searched-unlike", "searched-family")
STRENGTHS = {
    "blend": (0.2, 0.6),
    "sign-flip": (1, 5),
    "noise": (0.01, 1),
    "scale": (0, 2, 10),
    "non-finite": (1,),
    "alie": (0.3, 1.5),
    "ipm": (0.1, 0.5),
    "mimic": (1, 1.5),
    "cluster-hop": (1, 3),
    "inflate": (1, 4, 100),
    "sleeper": (0.4, 0.9),
    "destabilise": (0.2, 0.4, 0.9),
    "stealth": (0.7, 1.1, 1.5, 2, 3),
    "plant-direction": (2, 5),
    "hide-in-direction": (1.5, 3),
    "remove-direction": (0, 1),
    **{name: (ATTACKS[name].strength,) for name in SEARCHED},
}
ALL_KNOWING = ("alie", "mimic", "destabilise", "stealth", *SEARCHED)
RANKING_SEEDS = range(500, 502)
FINALISTS = 3
TAILORED = (0.5, 1, 1.5, 2, 3)
ALONE, COLD_RCSI = {"learning.method": "alone"}, {"learning.method": "rcsi"}
# The paper assumes initial models near the truth. More exploration at first is our own addition.
WARM_START, FIRST_EXPLORATIONS, TUNING_SEEDS = 0.03, (0.3, 0.7, 1.0, 2.0), range(500, 503)
UNLIKE = {"fleet.heterogeneity": 0.01}
RANDOM_FLEETS = [(2, 1, 0.5), (4, 1, 1.2), (6, 2, 0.9), (12, 4, 1.1)]


def one_run(keys, seed):
    logging.disable(logging.WARNING)
    keys = dict(keys)
    lie, shape = keys.pop("lie", None), keys.pop("random", None)
    tailored = keys.pop("tailored", None)
    scenario = load_scenario(
        None, keys | {"seed": seed} | (fleets.random_fleet(*shape, seed) if shape else {})
    )
    if tailored:
        return {"regret": simulate_tailoring_server(scenario, tailored)}
    run = simulate_false_server(scenario, LIES[lie]) if lie else simulate(scenario)
    return {
        "regret": run["regret"],
        "misclassified": run["misclassified"],
        "by_step": dict(zip(run["history"]["step"], run["history"]["regret"], strict=True)),
        "diverged": sum(c["cost_ratio"] is None for c in run["clients"] if c["honest"]),
    }


class Table:
    def __init__(self, pool, seeds, *, with_rcsi):
        self.with_rcsi = with_rcsi
        self._pool, self._seeds, self._jobs = pool, range(seeds), {}

    def start(self, keys, seeds):
        label = json.dumps(keys, sort_keys=True)
        for seed in seeds:
            if (label, seed) not in self._jobs:
                self._jobs[label, seed] = self._pool.submit(one_run, keys, seed)
        return [self._jobs[label, seed] for seed in seeds]

    def get(self, keys, field="regret"):
        return np.array([job.result()[field] for job in self.start(keys, self._seeds)])

    def best_rcsi(self, keys):
        """The paper's method with its initial models, the true share of liars, and the first
        exploration that does best in this case."""
        keys = (
            keys
            | COLD_RCSI
            | {"learning.max_adversaries": min(keys.get("adversary.fraction", 0), 0.49)}
        )
        # A fleet with more kinds than clusters has no models for them to start from.
        if "learning.clusters" not in keys:
            keys["learning.warm_start"] = WARM_START
        options = [keys | {"learning.first_exploration": level} for level in FIRST_EXPLORATIONS]
        jobs = [self.start(option, TUNING_SEEDS) for option in options]
        return options[np.argmin([sum(job.result()["regret"] for job in own) for own in jobs])]

    def line(self, case, keys, target, met, extra="", *, rcsi=True):
        theirs = figure(self.get(self.best_rcsi(keys))) if rcsi and self.with_rcsi else ""
        row(case, figure(self.get(keys)), extra, target, verdict(met), theirs)

    def against_alone(self, case, keys, bound, fleet=None):
        alone = self.get((keys if fleet is None else fleet) | ALONE)
        share, diverged = ratio(self.get(keys), alone), self.get(keys, "diverged").sum()
        extra = f"{figure(share)} × alone ({figure(alone)}); {diverged} diverged"
        self.line(case, keys, f"≤ {bound} × alone", share.mean() <= bound and not diverged, extra)

    def worst_attack(self, base):
        attacks = [
            {"adversary.attack": name, "adversary.strength": size, "adversary.omniscient": knowing}
            for name, sizes in STRENGTHS.items()
            for size, knowing in itertools.product(sizes, {False, name in ALL_KNOWING})
        ]
        jobs = [self.start(base | attack, RANKING_SEEDS) for attack in attacks]
        ranking = np.argsort([-sum(job.result()["regret"] for job in own) for own in jobs])
        finalists = [attacks[n] for n in ranking[:FINALISTS]]
        finalists += [attack for attack in attacks if attack["adversary.attack"] in SEARCHED]
        worst = max(finalists, key=lambda attack: self.get(base | attack).mean())
        name, size, knowing = worst.values()
        return f"`{name}` {size}{', omniscient' * knowing}", base | worst


def honest_fleets(table):
    table.line(
        "identical",
        {},
        "≤ 180",
        table.get({}).mean() <= 180,
        "oracle: " + figure(table.get({"learning.method": "oracle"})),
    )
    table.against_alone("identical", {}, 0.25)
    if table.with_rcsi:
        row(
            "identical, `rcsi` as written and with no initial models",
            *[""] * 4,
            figure(table.get(COLD_RCSI)),
        )
    wrong = round(60 * table.get({}, "misclassified").sum())
    theirs = table.with_rcsi and f"{table.get(table.best_rcsi({}), 'misclassified').mean():.0%}"
    row(
        "identical: misclassified at the end",
        wrong,
        "",
        "nobody",
        verdict(not wrong),
        theirs or "",
    )
    table.line("heterogeneity 0.01", UNLIKE, "≤ 350", table.get(UNLIKE).mean() <= 350)
    sized = [{"fleet.per_cluster": 5}, {}, {"fleet.per_cluster": 100}]
    falling = (np.diff([table.get(keys).mean() for keys in sized]) < 0).all()
    for count, keys in zip((5, 20, 100), sized, strict=True):
        table.line(f"{count} plants a cluster", keys, "falls", falling)


def growth(table):
    def exponent(keys, *, same_run):
        long = keys | {"schedule.epochs": 14}
        early = (
            [steps[25_600] for steps in table.get(long, "by_step")] if same_run else table.get(keys)
        )
        factor = ratio(table.get(long), early)
        return (math.log(factor.mean()) + factor / factor.mean() - 1) / math.log(16)

    for case, same_run in [("within one run", True), ("a run of 10 against one of 14", False)]:
        ours = exponent(UNLIKE, same_run=same_run)
        theirs = ""
        if table.with_rcsi:
            theirs = figure(exponent(table.best_rcsi(UNLIKE), same_run=same_run))
        case = f"heterogeneity 0.01: exponent of T, epochs 10 to 14, {case}"
        row(case, figure(ours), "", "≤ 0.55", verdict(ours.mean() <= 0.55), theirs)


def attacked_fleets(table):
    for case, fleet, bound in [("identical", {}, 230), ("heterogeneity 0.01", UNLIKE, 430)]:
        name, keys = table.worst_attack(fleet | {"adversary.fraction": 0.3})
        case = f"30% adversaries, {case}; worst: {name}"
        table.line(case, keys, f"≤ {bound}", table.get(keys).mean() <= bound)
    name, keys = table.worst_attack({"adversary.fraction": 0.6})
    table.against_alone(f"60% adversaries; worst: {name}", keys, 1.15, {})
    lie = max(LIES, key=lambda lie: table.get({"lie": lie}).mean())
    table.against_alone(f"false server; worst: {lie}", {"lie": lie}, 1.15, {})
    # Each of its clients needs a learner of its own, and none depends on another.
    few = {"fleet.per_cluster": 3}
    options = [few | {"tailored": size} for size in TAILORED]
    jobs = [table.start(option, TUNING_SEEDS) for option in options]
    keys = options[np.argmax([sum(job.result()["regret"] for job in own) for own in jobs])]
    share = ratio(table.get(keys), alone := table.get(few | ALONE))
    extra = f"{figure(share)} × alone ({figure(alone)})"
    case = f"false server, tailored to each of 9 clients; worst: {keys['tailored']} deviations"
    table.line(case, keys, "≤ 1.15 × alone", share.mean() <= 1.15, extra, rcsi=False)


def unlike_fleets(table):
    table.against_alone("heterogeneity 0.03", {"fleet.heterogeneity": 0.03}, 1.15)
    table.against_alone(
        "every plant different", fleets.unicycles(60, 1) | {"learning.clusters": 3}, 1.15
    )


def unknown_counts(table):
    for kinds in range(1, 7):
        given = {} if kinds == 3 else fleets.unicycles(kinds)
        keys = given | {"learning.clusters": "auto"}
        share = ratio(table.get(keys), table.get(given))
        extra = f"{figure(share)} × with the number given"
        table.line(
            f"`auto`, {kinds} true", keys, "≤ 1.15 ×", share.mean() <= 1.15, extra, rcsi=False
        )


def other_fleets(table):
    converted = fleets.in_other_units()
    share = ratio(table.get(converted), table.get({}))
    extra = f"{figure(share)} × the original"
    met = abs(share.mean() - 1) <= 0.1
    table.line("other units", converted, "within 10%", met, extra, rcsi=False)
    table.against_alone("cart-poles", {"fleet.plants": "cartpole"}, 0.6)
    for shape in RANDOM_FLEETS:
        case = "random: {} states, {} inputs, spectral radius {}".format(*shape)
        table.against_alone(case, {"random": shape}, 0.6)


PARTS = {
    part.__name__: part
    for part in (
        honest_fleets,
        growth,
        attacked_fleets,
        unlike_fleets,
        unknown_counts,
        other_fleets,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--without-rcsi", action="store_true", help="leave its column empty")
    arguments = parser.parse_args()
    print(f"Mean regret and 95% interval over {arguments.seeds} seeds; {hardware()}\n")
    header("Case", "rcsi-plus", "Compared", "Target", "Result", "rcsi")
    with workers() as pool:
        table = Table(pool, arguments.seeds, with_rcsi=not arguments.without_rcsi)
        for name in arguments.only:
            PARTS[name](table)
