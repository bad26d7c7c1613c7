"""A section for each recorded plant: its gain or why it has none, its warnings and its pictures."""

from dataclasses import dataclass

from fleetlqr_client.offline.trust.loops import LARGEST_FACTOR, LONGEST_DELAY
from fleetlqr_lab.report.formatting import Table, number
from fleetlqr_lab.report.headlines import cluster_sizes
from fleetlqr_lab.report.pictures import responses
from fleetlqr_lab.report.pictures.charts import Chart
from fleetlqr_lab.report.schema import Client, Run

# Beyond this many rows of pictures, plants are shown without.
_PICTURED = 300
_LISTED = 1000


@dataclass(frozen=True)
class Plant:
    client: Client
    margins: str
    gain: Table
    pictures: list[list[Chart]]
    undrawn: int  # states


def plants(run: Run) -> list[Plant]:
    models, sizes, room = dict(enumerate(run.clusters or ())), cluster_sizes(run), _PICTURED
    found = []
    for client in [c for c in run.clients if c.state is not None or c.no_gain][:_LISTED]:
        label = -1 if client.cluster is None else client.cluster
        cluster = models.get(label) if sizes[label] > 1 else None
        rows = responses.pictures(client, cluster) if room > 0 else []
        room -= len(rows)
        text = ""
        if client.gain_margin and client.delay_margin is not None:
            text = margins(client.gain_margin, client.delay_margin)
        undrawn = len(responses.measured_states(client)) - len(rows)
        found.append(Plant(client, text, _gain(client), rows, undrawn))
    return found


def margins(factors: list[float], delay: float) -> str:
    least, most = factors
    return (
        f"x{least:.2g} to x{most:.3g}{'+' * (most >= LARGEST_FACTOR)}, "
        f"{delay:.1f}{'+' * (delay >= LONGEST_DELAY)} samples"
    )


def _gain(client: Client) -> Table:
    """A row for each entry of the state, since lags make those many."""
    states, inputs = client.state or [], client.input or []
    point = [*(client.operating_state or ()), *(client.operating_input or ())]
    if not client.K or len(point) != len(states) + len(inputs):
        return Table([], [])
    entries = [list(map(number, column)) for column in zip(*client.K, strict=False)]
    entries += [[""] * len(inputs)] * len(inputs)
    rows = [
        [name, number(value), *cells]
        for name, value, cells in zip([*states, *inputs], point, entries, strict=False)
    ]
    return Table(["", "operating point", *(f"K for {name}" for name in inputs)], rows)
