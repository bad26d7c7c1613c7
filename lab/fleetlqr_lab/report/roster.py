"""Tables of a run's clients and clusters."""

from dataclasses import dataclass

from fleetlqr.protocol.conditions import WARNINGS
from fleetlqr_lab.report.formatting import Cell, Table, matrices, scalar, table_of
from fleetlqr_lab.report.headlines import cluster_sizes
from fleetlqr_lab.report.schema import Client, Cluster, Run
from fleetlqr_server.snapshot import FLAGGED_FROM

_LISTED_CLIENTS = 1000
_LISTED_WORST = 20
# A table shows matrices only if they have at most this many entries in all.
_MATRIX_ENTRIES = 5000
# A recorded plant's own section has these, which would make the table too wide.
_OF_PLANTS = ("held_out", "no_gain", "law", "design", "file", "delay_margin")


@dataclass(frozen=True)
class Suspects:
    count: int
    table: Table
    caught: int
    missed: int
    wronged: int
    knows_truth: bool


def suspects(run: Run) -> Suspects | None:
    if all(client.suspicion is None for client in run.clients):
        return None
    found = sorted(filter(suspected, run.clients), key=lambda client: -(client.suspicion or 0))
    return Suspects(
        len(found),
        _worst(found, "suspicion", "cluster", "honest", "rejected"),
        caught=sum(client.honest is False for client in found),
        missed=sum(client.honest is False and not suspected(client) for client in run.clients),
        wronged=sum(client.honest is True for client in found),
        knows_truth=any(client.honest is not None for client in run.clients),
    )


def unlike(run: Run) -> Table:
    """Those who fit no cluster, with no sign that they lie."""
    found = [c for c in run.clients if is_unlike(c) and not suspected(c)]
    found.sort(key=lambda client: -(client.unlike or 0))
    return _worst(found, "unlike", "cluster", "honest")


def measured(run: Run) -> Table:
    """Real plants' costs before and after. If some must go, those without warnings do."""
    real = [client for client in run.clients if client.activity is not None]
    listed = sorted(real, key=lambda client: not client.troubles)[:_LISTED_CLIENTS]
    records: list[dict[str, Cell]] = [
        {
            "name": client.name,
            "doing": scalar(client.activity),
            "cost under K0": scalar(client.k0_cost),
            "cost now": scalar(client.cost),
            "ratio": scalar(measured_ratio(client)),
            "warnings": ", ".join(client.troubles or ()) or "none",
        }
        for client in listed
    ]
    return table_of(records, len(real) - len(listed))


def warnings(run: Run) -> dict[str, str]:
    """What each of the warnings that occur means."""
    words = {word for client in run.clients for word in client.troubles or ()}
    return {trouble.value: text for trouble, text in WARNINGS.items() if trouble in words}


def fallbacks(run: Run) -> Table:
    fallen = [client for client in run.clients if client.fallbacks]
    fallen.sort(key=lambda client: -(client.fallbacks or 0))
    return _worst(fallen, "fallbacks", "cluster", "honest")


def clusters(run: Run) -> Table:
    models = dict(enumerate(run.clusters or ()))
    small = sum(_entries(model.A, model.B) for model in models.values()) <= _MATRIX_ENTRIES
    records: list[dict[str, Cell]] = []
    for label, size in sorted(cluster_sizes(run).items()):
        model = models[label] if small and label in models else Cluster()
        records.append(
            {"cluster": str(label), "members": str(size), "model": matrices(A=model.A, B=model.B)}
        )
    return table_of(records)


def everyone(run: Run) -> Table:
    """Every scalar field, known to this module or not. If some must go, the untroubled do."""
    listed = run.clients
    if len(listed) > _LISTED_CLIENTS:
        listed = sorted(listed, key=_troubled, reverse=True)[:_LISTED_CLIENTS]
    records = [_scalars(client) for client in listed]
    if sum(_entries(client.A, client.B, client.K) for client in listed) <= _MATRIX_ENTRIES:
        for record, client in zip(records, listed, strict=True):
            record["model and gain"] = matrices(A=client.A, B=client.B, K=client.K)
    return table_of(records, len(run.clients) - len(listed))


def suspected(client: Client) -> bool:
    return (client.suspicion or 0) >= FLAGGED_FROM


def is_unlike(client: Client) -> bool:
    return (client.unlike or 0) >= FLAGGED_FROM


def measured_ratio(client: Client) -> float | None:
    return client.cost / client.k0_cost if client.cost is not None and client.k0_cost else None


def _troubled(client: Client) -> bool:
    return bool(suspected(client) or client.rejected or client.fallbacks)


def _worst(ranked: list[Client], *fields: str) -> Table:
    rows = map(_scalars, ranked[:_LISTED_WORST])
    records = [{field: row[field] for field in ("name", *fields)} for row in rows]
    return table_of(records, len(ranked) - len(records))


def _scalars(client: Client) -> dict[str, Cell]:
    fields = vars(client) | (client.model_extra or {})
    for score in ("suspicion", "unlike"):
        if fields[score] is not None:
            fields[score] = f"{fields[score]:.2f}"
    return {
        field.replace("_", " "): scalar(value)
        for field, value in fields.items()
        if field not in _OF_PLANTS and not isinstance(value, list | dict)
    }


def _entries(*found: list[list[float]] | None) -> int:
    return sum(len(row) for matrix in found for row in matrix or ())
