"""The results of recorded logs, for a terminal. A client is an entry of summary.json."""

import textwrap
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from fleetlqr_cli.output.terminal import print_columns
from fleetlqr_lab.report import plants, schema
from fleetlqr_lab.report.laws import law_of

Client = dict[str, Any]

_WIDTH = 100
_HEADINGS = ("log", "cluster", "period", "model", "alone", "hold", "pooling", "gain")
_DETAILED = 8  # plants
_POOLING = {
    "better": "beats fitting alone on {}",
    "same": "is no better than fitting alone (within 5%) on {}",
    "not pooled": "has nothing to add for {}",
}


def print_findings(clients: Sequence[Client], horizon: int) -> None:
    print_columns([_HEADINGS, *map(_row, clients)], "<>>>>><<")
    print()
    _say(
        f"model, alone, hold: RMS error on the held-out rows, predicting up to {horizon} "
        f"step{'s' * (horizon > 1)} ahead, of the model, of a fit to that log alone, and of "
        "holding the last state."
    )
    _print_verdicts(clients)
    _print_plants([schema.Client.model_validate(client) for client in clients])


def print_choices(run: dict[str, Any], *, auto: bool) -> None:
    if auto:
        print(f"--lags auto chose {run['lags']}.")
    if skipped := list(dict.fromkeys(one["file"] for one in run["skipped"])):
        _say(f"Left out, in whole or in part, for the causes above: {', '.join(skipped)}.")


def print_matrices(client: Client) -> None:
    """In full precision, since a client writes no file."""
    print("Model: s[t+1] = A s[t] + B u[t] + offset, where s is the state and u the input")
    model = "state", "input", "A", "B", "offset"
    for key in (*model, "K", "operating_state", "operating_input", "law"):
        if client[key] is not None:
            print(f"{key} = {client[key]}")


def _row(client: Client) -> tuple[str, ...]:
    errors = (client[key] for key in ("error", "error_alone", "error_hold"))
    return (
        client["name"],
        "-" if client["cluster"] is None else str(client["cluster"]),
        "-" if client["period"] is None else f"{client['period']:.3g} s",
        *("-" if error is None else f"{error:.4g}" for error in errors),
        client["pooling"] or "-",
        "no" if client["no_gain"] else "yes",
    )


def _print_plants(clients: Sequence[schema.Client]) -> None:
    for client in clients[:_DETAILED]:
        if facts := list(plants.facts(client, law_of(client))):
            print(f"\n{client.name}")
            width = max(len(label) for label, _ in facts)
            for label, text in facts:
                _say(f"  {label:{width}}  {text}", indent=width + 4)
    print()
    if len(clients) > _DETAILED:
        print(f"The report has the same for the other {_logs(len(clients) - _DETAILED)}.")
    if any(not client.no_gain for client in clients):
        _say(
            "A gain's factors act on distances from the operating point, the latest first. Margins "
            "are the factors on the input's effect, and the further delay, that keep it stable."
        )


def _print_verdicts(clients: Sequence[Client]) -> None:
    counts = Counter(client["pooling"] for client in clients)
    found = [text.format(_logs(counts[key])) for key, text in _POOLING.items() if counts[key]]
    if found:
        _say(f"Pooling {'; '.join(found)}.")
    if beaten := [client["name"] for client in clients if client["beats_hold"] is False]:
        _say(
            f"The model does not beat holding the last state on {', '.join(beaten)}. "
            "More rows, a livelier input or more --lags may help."
        )
    elif checked := sum(client["beats_hold"] is True for client in clients):
        _say(f"The model beats holding the last state on {_logs(checked)}.")
    reasons = defaultdict(list)
    for client in clients:
        if client["no_gain"]:
            reasons[client["no_gain"]].append(client["name"])
    for reason, names in reasons.items():
        _say(f"No gain for {', '.join(names)}: {reason}.")


def _logs(count: int) -> str:
    return f"{count} log{'s' * (count != 1)}"


def _say(text: str, indent: int = 2) -> None:
    wrapper = textwrap.TextWrapper(
        _WIDTH, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False
    )
    print(wrapper.fill(text))
