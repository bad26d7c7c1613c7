"""What ends a run: a short table on standard output, and report.html."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fleetlqr.storage.run_folder import REPORT, SUMMARY
from fleetlqr_lab.batch.intervals import interval
from fleetlqr_lab.report.page import add_report


def present(summary: dict[str, Any], folder: Path) -> None:
    with reported(folder):
        _print_table(summary)


@contextmanager
def reported(folder: Path) -> Iterator[None]:
    """Add the report to a folder that holds a summary, and name both after what is printed within.

    The report comes first, since printing may fail. The job has succeeded even without it.
    """
    files = f"Results: {folder / SUMMARY}"
    if add_report(folder):
        files += f"\nReport:  {folder / REPORT}"
    yield
    print(files)


def _print_table(summary: dict[str, Any]) -> None:
    runs = summary["runs"]
    clients = runs[0]["clients"]
    attackers = sum(client["honest"] is False for client in clients)
    seeds = f", mean of {len(runs)} seeds with 95% interval" if len(runs) > 1 else ""
    method = summary["scenario"]["learning"]["method"]
    print(f"{method}: {len(clients)} clients, {attackers} of them adversarial{seeds}")
    rows = {
        "regret per honest client": _figure([run["regret"] for run in runs], ",.1f"),
        "final cost / optimum": _figure([run["cost_ratio"] for run in runs], ".4f"),
        "clusters": _clusters(runs),
        "error of cluster models": _figure([run["model_error"] for run in runs], ".3g"),
        "misclassified": _figure([run["misclassified"] for run in runs], ".1%"),
        "fallbacks": _figure([run["fallbacks"] for run in runs], ".4g"),
        "rejected messages": _figure([sum(run["rejected"].values()) for run in runs], ".6g"),
    }
    if (ratio := runs[0].get("measured_ratio")) is not None:
        # Real plants have no known optimum or true cluster.
        rows = {label: value for label, value in rows.items() if value != "not known"}
        rows = {"measured cost / K0's": f"{ratio:.3g} (median plant)", **rows}
        troubles = Counter(word for client in clients for word in client.get("troubles", ()))
        rows["warnings"] = ", ".join(f"{n} {word}" for word, n in troubles.items()) or "none"
    elif unstable := sum(run["unstable"] for run in runs):
        rows["final cost / optimum"] += f", leaving out {unstable} gains that do not stabilise"
    for label, value in rows.items():
        print(f"  {label:<26}{value}")


def _figure(values: Sequence[float | None], style: str) -> str:
    known = [value for value in values if value is not None]
    if not known:
        return "not known"
    mean, width = map(float, interval(known))
    return format(mean, style) + ("" if math.isnan(width) else f" +/- {width:{style}}")


def _clusters(runs: Sequence[dict[str, Any]]) -> str:
    if len(runs) > 1 or not runs[0]["clusters"]:
        return _figure([len(run["clusters"]) for run in runs], ".3g")
    sizes = [str(cluster["members"]) for cluster in runs[0]["clusters"]]
    return f"{len(sizes)} (members: {', '.join(sizes)})"
