"""Writes docs/results.md from the benchmarks' stored output: python benchmarks/results.py

results.json holds what --measure has found, and scorecard.json what `scorecard.py --whole --store`
has. The text around the tables is in results.md.jinja.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
from jinja2 import Environment, StrictUndefined

from harness import ROOT, hardware, output, workers

HERE = Path(__file__).resolve().parent
STORE, PAGE, FORMAT = HERE / "results.json", ROOT / "docs/results.md", 1
COMPARISONS = ("methods", "attacks")
SCRIPTS = ("log_gains", "logs")  # each prints one table


def measured(part):
    if part in SCRIPTS:
        lines = output(sys.executable, HERE / f"{part}.py").splitlines()
        return {"table": "\n".join(line for line in lines if line.startswith("|"))}
    import comparisons

    with workers() as pool:
        rows = getattr(comparisons, part)(pool)
        return {
            "rows": {case: {k: float(f"{v:.4g}") for k, v in own.items()} for case, own in rows}
        }


def number(value):
    if abs(value) >= 30 or not value:
        return f"{value:,.0f}"
    return f"{value:.2f}" if value >= 0.1 else f"{value:.3f}"


def table(rows, first, columns):
    """`columns` gives each figure's title. A title that ends in % shows a share."""

    def cell(figures, key, title):
        if key not in figures:
            return ""
        return f"{100 * figures[key]:.0f}" if title.endswith("%") else number(figures[key])

    lines = [[first, *columns.values()], ["---"] * (1 + len(columns))]
    lines += [[case, *(cell(own, *pair) for pair in columns.items())] for case, own in rows.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def by_plant(rows):
    """The scorecard has three rows for each flawed plant. Here it has one."""
    plants = {}
    for title, figures in rows.items():
        name, _, part = title.partition(", ")
        if figures:
            plants.setdefault(name, {}).update({f"{part} {k}": v for k, v in figures.items()})
    return plants


def spread(rows, key):
    """The median of a figure, and its largest value with the case that has it."""
    values = {case: figures[key] for case, figures in rows.items()}
    worst = max(values, key=values.get)
    return f"{number(np.median(list(values.values())))} | {number(values[worst])}, {worst}"


def page():
    parts = json.loads((HERE / "scorecard.json").read_text())["whole"]
    parts |= json.loads(STORE.read_text())["parts"]
    jinja = Environment(undefined=StrictUndefined, keep_trailing_newline=True)
    return jinja.from_string((HERE / "results.md.jinja").read_text()).render(
        {name: part.get("rows", part.get("table")) for name, part in parts.items()},
        machines=sorted({part["hardware"] for part in parts.values()}),
        **{helper.__name__: helper for helper in (table, by_plant, spread, number)},
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measure", nargs="+", default=(), choices=(*COMPARISONS, *SCRIPTS, "all"))
    asked = parser.parse_args().measure
    for part in (*COMPARISONS, *SCRIPTS) if "all" in asked else asked:
        found = {"hardware": hardware()} | measured(part)
        stored = json.loads(STORE.read_text())["parts"] if STORE.exists() else {}
        content = {"format": FORMAT, "parts": stored | {part: found}}
        STORE.write_text(json.dumps(content, indent=1) + "\n")
    PAGE.write_text(page())


if __name__ == "__main__":
    main()
