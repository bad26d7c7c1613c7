"""The methods side by side, and each attack against the default. results.py stores the tables."""

import logging

import numpy as np

from fleetlqr import load_scenario
from fleetlqr_client.attacks import ATTACKS
from fleetlqr_lab import simulate
from real_plants import flagged
from regret import ALONE, UNLIKE, Table

SEEDS, ATTACK_SEEDS = 10, 5
LIARS = {"adversary.fraction": 0.3}
FLEETS = {
    "Identical plants of three kinds": ({}, (10, 14)),
    "Heterogeneity 0.01": (UNLIKE, (10, 14)),
    "Heterogeneity 0.03": ({"fleet.heterogeneity": 0.03}, (10,)),
    "Cart-poles": ({"fleet.plants": "cartpole"}, (10,)),
    "Identical, 30% `searched`": (LIARS | {"adversary.attack": "searched"}, (10, 14)),
    "Heterogeneity 0.01, 30% `searched-unlike`": (
        UNLIKE | LIARS | {"adversary.attack": "searched-unlike"},
        (10,),
    ),
}


def methods(pool):
    """Each row has the median and the worst of the seeds' regrets, for each method."""
    table = Table(pool, SEEDS, with_rcsi=True)
    for title, (fleet, horizons) in FLEETS.items():
        for epochs in horizons:
            keys = fleet | {"schedule.epochs": epochs}
            honest = {key: value for key, value in keys.items() if "adversary" not in key}
            rivals = {"rcsi-plus": keys, "rcsi": table.best_rcsi(keys), "alone": honest | ALONE}
            figures = {}
            for method, own in rivals.items():
                regrets = table.get(own)
                figures |= {f"{method} median": np.median(regrets), f"{method} worst": max(regrets)}
            yield f"{title}, {epochs} epochs", figures


def attacked_run(keys, seed):
    """The regret, and the shares of liars and of honest plants that an operator sees flagged."""
    logging.disable(logging.WARNING)
    run = simulate(load_scenario(None, keys | {"seed": seed}))
    flags = {True: [], False: []}
    for client in run["clients"]:
        flags[client["honest"]].append(flagged(client))
    return run["regret"], np.mean(flags[False] or [0]), np.mean(flags[True])


def attacks(pool):
    """Each row is an attack, on identical plants and on unlike ones."""
    rows = {"none": {}} | {f"`{name}`": LIARS | {"adversary.attack": name} for name in ATTACKS}
    started = {
        (title, kind): [pool.submit(attacked_run, keys | fleet, s) for s in range(ATTACK_SEEDS)]
        for title, keys in rows.items()
        for kind, fleet in {"identical": {}, "unlike": UNLIKE}.items()
    }
    for title in rows:
        figures = {}
        for kind in ("identical", "unlike"):
            regrets, liars, honest = np.transpose([job.result() for job in started[title, kind]])
            figures |= {
                f"{kind} regret": np.median(regrets),
                f"{kind} liars": liars.mean(),
                f"{kind} honest": honest.mean(),
            }
        yield title, figures
