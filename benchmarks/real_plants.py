"""`Controller` on plants that are not ideal, against its targets: python benchmarks/real_plants.py

The defaults were tuned on seeds from 100 up, and this measures seeds from 0 up. Cases whose
simulator is missing are left out. `make plants` installs them all and runs this.
"""

import argparse
import logging
from functools import cache

import numpy as np

from fleetlqr_client.attacks import ATTACKS
from harness import hardware, header, row, verdict, workers
from rigs import CASES
from trials import Score, Trial, fixed

PLANTS, ALONE, CROWD, LAGS = 6, 2, 24, 4
ATTACKED, ATTACKED_PLANTS, LIARS = ("delay1", "sensor_3x", "cartpole_noisy"), 12, (9, 10, 11)
# The most that a figure may be, as a multiple of K0's.
WHOLE, LAST, PEAK, QUADROTOR = 1.1, 1.05, 3.0, 0.4


def play_fixed(name, seed, plant, reference):
    return [fixed(CASES[name], plant, seed, reference=reference)]


def flagged(client):
    return max(client["suspicion"] or 0, client["unlike"] or 0) >= 0.5


def play_fleet(name, seed, plants, lags, attack=None):
    """The honest plants' scores, each followed by the changes that it noticed, and by whether it
    ends up flagged: suspected, or unlike every cluster."""
    logging.disable(logging.WARNING)
    liars = dict.fromkeys(LIARS if attack else (), attack)
    trial = Trial(CASES[name], plants, seed, lags, liars)
    scores, clients = trial.run(), trial.fleet.federation.summary()["clients"]
    return [
        (*score, controller.status.changes, flagged(client))
        for score, client, controller in zip(scores, clients, trial.controllers, strict=True)
        if client["honest"]
    ]


class Runs:
    """Each method starts its runs, and returns a function that waits for their scores."""

    def __init__(self, pool):
        self._submit = cache(pool.submit)

    def _gather(self, jobs, count=None):
        jobs = [self._submit(*job) for job in jobs]
        return lambda: np.concatenate([job.result()[:count] for job in jobs])

    def fixed(self, name, seeds, plants=PLANTS, *, reference=False):
        return self._gather(
            [(play_fixed, name, s, p, reference) for s in seeds for p in range(plants)]
        )

    def fleet(self, name, seeds, lags, plants=PLANTS, attack=None, first=None):
        return self._gather(
            [(play_fleet, name, s, range(plants), lags, attack) for s in seeds], first
        )

    def alone(self, name, seeds):
        return self._gather(
            [(play_fleet, name, s, (p,), LAGS) for s in seeds for p in range(ALONE)]
        )


def total(scores, field):
    return scores[:, Score._fields.index(field)].sum()


def over_K0(scores, base):
    """The whole run's cost, the last quarter's and the peak as multiples, and the extra falls."""
    whole = total(scores, "whole") / total(base, "whole")
    # A plant with no noise comes to rest, and two kinds of nothing have no ratio.
    last = total(scores, "last") / max(total(base, "last"), 1e-20 * total(base, "whole"))
    peak = (scores[:, 2] / base[:, 2]).max()
    falls = np.maximum(scores[:, 3] - base[:, 3], 0).sum()
    return whole, last, peak, falls


def harm(scores, base):
    """Cells for the first target, and whether it is met."""
    figures = list(zip(over_K0(scores, base), (WHOLE, LAST, PEAK, 0), strict=True))
    cells = [marked(value, bound, "g" if bound == 0 else ".2f") for value, bound in figures]
    return " / ".join(cells), all(value <= bound for value, bound in figures)


def marked(value, bound, style=".2f"):
    return f"{value:{style}}" if bound is None or value <= bound else f"**{value:{style}}**"


def cases(runs, names, seeds):
    started = {
        name: (
            runs.fixed(name, seeds),
            runs.fixed(name, seeds, reference=True),
            runs.fleet(name, seeds, 0),
            runs.fleet(name, seeds, LAGS),
            runs.fleet(name, seeds, LAGS, first=ALONE),
            runs.alone(name, seeds),
        )
        for name in names
    }
    print(
        "Over K0's: whole run / last quarter / peak state / extra falls. Bold misses its target.\n"
    )
    header("Case", "`lags=0`", f"`lags={LAGS}`", "Last quarter / reference", "Whole run / alone")
    missed = {target: [] for target in ("no harm", "near the reference", "no worse than alone")}
    suspected = []
    for name, waits in started.items():
        base, best, plain, lagged, paired, alone = (wait() for wait in waits)
        harms, bound = [harm(scores, base) for scores in (plain, lagged)], CASES[name].near
        near = total(lagged, "last") / max(total(best, "last"), 1e-20 * total(best, "whole"))
        together = total(paired, "whole") / total(alone, "whole")
        row(
            f"`{name}`", *(cells for cells, _ in harms), marked(near, bound), marked(together, 1.05)
        )
        good = bound is None or near <= bound
        if name.startswith("quadrotor"):
            good = total(lagged, "last") <= QUADROTOR * total(base, "last")
        for target, met in zip(
            missed, (harms[0][1] and harms[1][1], good, together <= 1.05), strict=True
        ):
            missed[target] += [] if met else [f"`{name}`"]
        suspected += [*plain[:, -1], *lagged[:, -1]]
    print()
    header("Target", "Result", "Missed by")
    for target, failures in missed.items():
        row(target, verdict(not failures), ", ".join(failures))
    share = np.mean(suspected)
    row("honest plants suspected ≤ 5%", f"{verdict(share <= 0.05)}: {share:.1%}", "")


def crowd(runs, names, seeds):
    """Cost above the reference, on the plants that also ran alone."""
    names = [name for name in names if CASES[name].near]
    started = [
        (
            runs.fixed(name, seeds, ALONE, reference=True),
            runs.fleet(name, seeds, LAGS, CROWD, first=ALONE),
            runs.alone(name, seeds),
        )
        for name in names
    ]
    shares = {}
    for name, waits in zip(names, started, strict=True):
        best, together, alone = (total(wait(), "whole") for wait in waits)
        # By chance a run can beat the reference. No excess counts as less than a thousandth of it.
        shares[name] = max(together - best, best / 1e3) / max(alone - best, best / 1e3)
    mean = np.exp(np.log(list(shares.values())).mean())
    print(", ".join(f"{name} {share:.2f}" for name, share in shares.items()), "\n")
    header("Target", "Result")
    row(
        f"{CROWD} plants: cost above the reference ≤ 0.6 × alone's",
        f"{verdict(mean <= 0.6)}: {mean:.2f}",
    )


def liars(runs, names, seeds):
    """Attacks are ranked by the honest plants' whole cost on the first seed."""
    header("Case", "Worst attack", "Whole run / last quarter / peak / falls", "Result")
    for name in (name for name in ATTACKED if name in names):
        tried = {a: runs.fleet(name, seeds[:1], LAGS, ATTACKED_PLANTS, a) for a in ATTACKS}
        worst = max(tried, key=lambda attack: total(tried[attack](), "whole"))
        base = runs.fixed(name, seeds, ATTACKED_PLANTS - len(LIARS))
        cells, met = harm(runs.fleet(name, seeds, LAGS, ATTACKED_PLANTS, worst)(), base())
        row(f"`{name}`", f"`{worst}`", cells, verdict(met))


PARTS = {part.__name__: part for part in (cases, crowd, liars)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES, metavar="CASE")
    arguments = parser.parse_args()
    print(f"{arguments.seeds} seeds; {hardware()}")
    for case in arguments.cases:
        if CASES[case].missing:
            print(f"{case} is left out: it needs {' and '.join(CASES[case].missing)}")
    present = [case for case in arguments.cases if not CASES[case].missing]
    with workers() as pool:
        started_runs = Runs(pool)
        for part in arguments.only:
            print()
            PARTS[part](started_runs, present, range(arguments.seeds))
