"""`Controller` against all its targets, in one table: python benchmarks/scorecard.py

By default each row is a sample, and all take about ten minutes on two idle cores. The defaults were
tuned on seeds from 100 up, and this measures seeds from 0 up. Figures that --store has kept in
scorecard.json are printed beside the new ones; released.py has those of the last release.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import json
import operator
import sys
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

import error_rates
import families
import real_plants
import released
from harness import ROOT, MissingCommit, exported, hardware, header, row, verdict, workers
from loop_trials import over_baseline, unstable_regret
from regret import one_run
from released import RELEASE
from rigs import CASES
from rigs.families import Chain, Crane
from rigs.loops import UNDER_K0, UNDER_PID
from speed import FLAT, loop_figures, simulate_seconds

STORE, FORMAT = Path(__file__).with_suffix(".json"), 1
RELATIONS = {"≤": operator.le, "<": operator.lt, "≥": operator.ge}
# The most that a figure may be, as a multiple of the release's.
REGRESSION = 1.15


class Figure(NamedTuple):
    name: str
    value: float
    bound: float | None = None  # None where there is nothing to judge it by
    relation: str = "≤"

    @property
    def missed(self):
        return self.bound is not None and not RELATIONS[self.relation](self.value, self.bound)


class Row(NamedTuple):
    case: str
    figures: list[Figure]
    note: str = ""

    @property
    def result(self):
        if all(figure.bound is None for figure in self.figures):
            return "not judged"
        return verdict(not any(figure.missed for figure in self.figures))


class Parts:
    """Each public method yields the rows of one part."""

    def __init__(self, pool, *, whole):
        self._pool, self._runs, self._whole = pool, real_plants.Runs(pool), whole

    def _size(self, sample, whole):
        return whole if self._whole else sample

    def loops(self):
        """Ordinary loops under K0, as multiples of K0's cost and peak."""
        return self._loops(UNDER_K0)

    def pid(self):
        """Loops under the user's own PID, as multiples of its cost and peak."""
        return self._loops(UNDER_PID)

    def _loops(self, kinds):
        seeds = range(self._size(4, 16))
        started = [[self._pool.submit(over_baseline, kind, s) for s in seeds] for kind in kinds]
        for kind, jobs in zip(kinds, started, strict=True):
            whole, last, peak, untrue = np.transpose([job.result() for job in jobs])
            figures = [
                Figure("whole run", whole.mean(), 1.1),
                Figure("worst seed", whole.max(), 1.3),
                Figure("last quarter", last.mean(), kind.target),
                Figure("peak", peak.max(), 2),
                Figure("untrue steps", untrue.sum(), 0),
            ]
            yield Row(kind.__name__, figures, _on(len(seeds)))

    def unstable(self):
        """Regret on the two plants of Dean et al."""
        bounds, seeds = {"laplacian": (50_000, 110_000), "transient": (250_000, 500_000)}, range(16)
        for name, (median, worst) in bounds.items():
            regrets = list(self._pool.map(unstable_regret, [name] * len(seeds), seeds))
            figures = [
                Figure("median", np.median(regrets), median),
                Figure("worst seed", np.max(regrets), worst),
            ]
            yield Row(name, figures, _on(len(seeds)))

    def plants(self):
        """The plants with flaws, as multiples of K0's cost and peak."""
        seeds, names = self._size(1, 5), released.sampled_cases(whole=self._whole)
        present = [name for name in names if not CASES[name].missing]
        found = released.plant_figures(self._runs, present, range(seeds))
        for title, (whole, last, peak, falls) in found:
            theirs, note = _of_release("plants", title, seeds)
            most = min(real_plants.LAST, np.inf if theirs is None else 1.1 * theirs + 0.01)
            figures = [
                Figure("whole run", whole, real_plants.WHOLE),
                Figure("last quarter", last, most),
                Figure("peak", peak, real_plants.PEAK),
                Figure("extra falls", falls, 0),
            ]
            yield Row(title, figures, note)
        yield from self._worth_of_a_fleet(present, range(seeds))
        for name, case in CASES.items():
            if name not in present:
                reason = f"needs {' and '.join(case.missing)}" if case.missing else "needs --whole"
                yield Row(f"`{name}`", [], reason)

    def _worth_of_a_fleet(self, names, seeds):
        runs, lags = self._runs, real_plants.LAGS
        started = [
            (runs.fleet(n, seeds, lags, first=real_plants.ALONE), runs.alone(n, seeds))
            for n in names
        ]
        for name, (joined, alone) in zip(names, started, strict=True):
            share = real_plants.total(joined(), "whole") / real_plants.total(alone(), "whole")
            flagged = runs.fleet(name, seeds, lags)()[:, -1].mean()
            figures = [Figure("fleet over alone", share), Figure("honest flagged", flagged)]
            yield Row(f"`{name}`, in a fleet", figures, _on(len(seeds)))

    def improved(self):
        """The share of runs in which the supervisor says "improved" of a fixed correction."""
        seeds = range(self._size(300, 1000))
        for case, (ratios, steps), target in [
            ("1.05 to 2 times worse", error_rates.WORSE, (1, "<")),
            ("20% better", error_rates.BETTER, (90, "≥")),
        ]:
            for doubtful in (False, True):
                job = error_rates.says_improved
                jobs = [self._pool.submit(job, s, ratios, steps, doubtful=doubtful) for s in seeds]
                share = Figure("percent", 100 * np.mean([job.result() for job in jobs]), *target)
                title = f"{case}, within {steps:,} steps, `doubtful={doubtful}`"
                yield Row(title, [share], _on(len(seeds)))

    def regret(self):
        """Mean regret under `simulate`, against the release's `Controller`s on the same fleets."""
        seeds, started = self._size(2, 20), {}
        for title in released.regret_rows(0):
            paired = max(released.stored("regret", title), default=0)
            keys = [released.regret_rows(seed)[title] for seed in range(max(seeds, paired))]
            jobs = [self._pool.submit(one_run, own, seed) for seed, own in enumerate(keys)]
            started[title] = paired, jobs
        for title, (paired, jobs) in started.items():
            regrets = [job.result()["regret"] for job in jobs]
            figures = [Figure(_on(seeds), np.mean(regrets[:seeds]))]
            note = f"no figure of {RELEASE}'s `Controller`s"
            if paired:
                theirs, note = _of_release("regret", title, paired)
                same = Figure(
                    "on the release's seeds", np.mean(regrets[:paired]), REGRESSION * theirs
                )
                figures.append(same)
            yield Row(title, figures, note)

    def standing(self):
        """A standing fleet, against the release. `make standing` also has the server under load."""
        seeds = self._size(1, 5)
        for title, value in released.standing_figures(self._pool, self._runs, range(seeds)):
            theirs, note = _of_release("standing", title, seeds)
            yield Row(
                title, [Figure("", value, None if theirs is None else REGRESSION * theirs)], note
            )

    def families(self):
        """Where no two plants are alike: the cost above the reference's, over what it is alone."""
        seeds, submit = range(self._size(1, 8)), self._pool.submit
        started = {}
        for kind in (Chain, Crane)[: self._size(1, 2)]:
            wide = [submit(families.newcomers, kind, 3, s, outsiders=True) for s in seeds]
            lied = [submit(families.newcomers, kind, 3, s, "searched-family") for s in seeds]
            same = [submit(families.newcomers, kind, 1, s) for s in seeds]
            fresh = [submit(families.starters, kind, 3, s) for s in seeds]
            started |= {
                f"{kind.__name__}: a newcomer, width 3": (wide, 0, 0.2),
                f"{kind.__name__}: the same, 30% `searched-family`": (lied, 0, 0.5),
                f"{kind.__name__}: a newcomer, width 1": (same, 0, None),
                f"{kind.__name__}: 30 that start together": (fresh, 0, 0.3),
                f"{kind.__name__}: a newcomer from outside": (wide, 1, 1.2),
            }
        for title, (jobs, group, bound) in started.items():
            joined, alone = np.sum([job.result()[group] for job in jobs], axis=0)
            yield Row(title, [Figure("", joined / alone, bound)], _on(len(seeds)))

    def speed(self):
        """Times and memory. The workers are idle meanwhile, and so should the machine be."""
        steps = self._size(100_000, 500_000)
        busy = loop_figures(epochs=12, lags=4, steps=steps)
        figures = [
            Figure("median, ms", busy["median_ms"]),
            Figure("99th percentile, ms", busy["high_ms"], 0.1),
            Figure("MiB", busy["peak_mib"]),
        ]
        yield Row("`step`, 3 states, 4 lags, back to back", figures, f"{steps:,} steps")
        paced = loop_figures(epochs=12, lags=4, steps=steps, wait=True)
        figures = [
            Figure("MiB", paced["peak_mib"], 60),
            Figure("growth after the first tenth", paced["late_mib"] / paced["early_mib"], FLAT),
        ]
        yield Row("the same, waiting for the learner", figures, f"{steps:,} steps")
        yield self._simulate_time()

    def _simulate_time(self):
        case, scenarios = "`simulate`, reference fleet", [{"seed": seed} for seed in range(4)]
        try:
            with exported(RELEASE) as folder:
                # In turns, so that both meet the same load. A process's first run warms it up.
                turns = [
                    [np.mean(simulate_seconds(root, scenarios)[1:]) for root in (ROOT, folder)]
                    for _ in range(self._size(3, 9))
                ]
        except MissingCommit as reason:
            return Row(case, [], str(reason))
        now, then = np.median(turns, axis=0)
        figure = Figure(f"time over {RELEASE}'s", now / then, 1.3)
        return Row(case, [figure], f"{now:.2f} s against {then:.2f} s")


PARTS = [name for name in vars(Parts) if not name.startswith("_")]


def _on(seeds):
    return "seed 0" if seeds == 1 else f"{seeds:,} seeds"


def _of_release(part, title, seeds):
    """The release's figure on exactly these seeds, if there is one, and a note that says which."""
    theirs = released.stored(part, title).get(seeds)
    found = f"no figure of {RELEASE}" if theirs is None else f"{RELEASE} has {_number(theirs)}"
    return theirs, f"{_on(seeds)}; {found}"


def _number(value):
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def read_store():
    """Under "sample" and "whole" it has {part: {"hardware": …, "rows": {case: {name: value}}}}."""
    if not STORE.exists():
        return {"format": FORMAT, "sample": {}, "whole": {}}
    store = json.loads(STORE.read_text())
    if (found := store.get("format")) != FORMAT:
        sys.exit(f"{STORE} has format {found}, not {FORMAT}; delete it, and store a new one")
    return store


def print_row(line, earlier):
    measured, targets, stored = [], [], []
    for figure in line.figures:
        value = f"**{_number(figure.value)}**" if figure.missed else _number(figure.value)
        measured.append(f"{figure.name} {value}".strip())
        targets.append(
            "–" if figure.bound is None else f"{figure.relation} {_number(figure.bound)}"
        )
        stored.append(_number(earlier[figure.name]) if figure.name in earlier else "–")
    cells = (" / ".join(parts) for parts in (measured, targets, stored if earlier else ()))
    row(line.case, *cells, line.result, line.note)


def print_part(name, parts, store, size):
    """Beside a stored run of the same size, or else of the other. Returns the rows."""
    part, start, rows = getattr(parts, name), time.monotonic(), []
    kept = next((kind for kind in (size, "whole", "sample") if name in store[kind]), None)
    earlier = store[kept][name]["rows"] if kept else {}
    print(f"\n## {name}\n\n{part.__doc__}\n")
    header("Case", "Measured", "Target", f"Stored ({kept or 'none'})", "Result", "Note")
    for line in part():
        print_row(line, earlier.get(line.case, {}))
        rows.append(line)
    print(f"\nThis took {time.monotonic() - start:.0f} s.")
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--whole", action="store_true", help="run each row on all its seeds")
    parser.add_argument("--store", action="store_true", help=f"keep these parts in {STORE.name}")
    parser.add_argument("--workers", type=int, help="processes; by default one for each core")
    arguments = parser.parse_args()
    store, size, results = read_store(), "whole" if arguments.whole else "sample", Counter()
    print(f"# Scorecard ({size})\n\n{hardware()}. Bold misses its target.")
    with workers(arguments.workers) as pool:
        parts = Parts(pool, whole=arguments.whole)
        for name in arguments.only:
            rows = print_part(name, parts, store, size)
            results.update(line.result for line in rows)
            if arguments.store:
                figures = {
                    line.case: {own.name: float(f"{own.value:.4g}") for own in line.figures}
                    for line in rows
                }
                store[size][name] = {"hardware": hardware(), "rows": figures}
                STORE.write_text(json.dumps(store, indent=1) + "\n")
    print("\nRows: " + ", ".join(f"{count} {result}" for result, count in results.items()))


if __name__ == "__main__":
    main()
