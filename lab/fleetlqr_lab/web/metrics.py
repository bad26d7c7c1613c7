"""The fleet's metrics for Prometheus. docs/guides/monitoring.md lists them."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import accumulate, chain

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from fleetlqr.protocol.conditions import Mode
from fleetlqr_lab.report.headlines import cluster_sizes
from fleetlqr_lab.web.board import Board
from fleetlqr_lab.web.concerns import MEANINGS, SUSPECTED
from fleetlqr_server.rounds.rejections import KINDS
from fleetlqr_server.snapshot import ROUND_BOUNDS


class FleetCollector(Collector):
    """Every label's values are the server's own words, so no client can add a series."""

    def __init__(self, board: Board) -> None:
        self._board = board

    def collect(self) -> Iterator[Metric]:
        view = self._board.view
        run, snapshot, tallies = view.run, view.snapshot, view.snapshot.tallies
        concerns = Counter(chain.from_iterable(view.concerns.values()))
        for name, text, value in (
            ("members", "Clients that have joined.", len(run.clients)),
            ("connected_members", "Members that are connected.", len(snapshot.connected)),
            ("clusters", "Clusters that have members.", len(cluster_sizes(run))),
            ("suspects", "Members that are suspected of lying.", concerns[SUSPECTED]),
            ("measured_cost_ratio", "The median plant's cost over K0's.", run.measured_ratio),
            ("last_pooling_age_seconds", "Since the last round.", snapshot.time - tallies.pooled),
            (
                "last_save_age_seconds",
                "Since the journal was written.",
                snapshot.time - tallies.saved,
            ),
        ):
            yield GaugeMetricFamily(f"fleetlqr_{name}", text, value)
        for name, text, value in (
            ("rounds", "Rounds, or poolings of a standing fleet.", sum(tallies.rounds)),
            ("fallbacks", "Returns to K0 that members have reported.", tallies.fallbacks),
            ("journal_writes", "Transactions on the journal.", tallies.journal_writes),
        ):
            yield CounterMetricFamily(f"fleetlqr_{name}", text, value)
        bounds = map(floatToGoString, ROUND_BOUNDS)
        yield HistogramMetricFamily(
            "fleetlqr_round_duration_seconds",
            "From a broadcast to its aggregate, or the time of a pooling and its storing.",
            list(zip(bounds, accumulate(tallies.rounds), strict=True)),
            tallies.round_seconds,
        )
        reasons = {concern.lower().replace(" ", "_"): concerns[concern] for concern in MEANINGS}
        modes = Counter(member.mode for member in snapshot.members.values())
        left = {name: end - time.time() for name, end in tallies.expiries.items()}
        rejected = snapshot.rejections.by_kind - tallies.rejected_before
        yield _labelled("attention_members", "Members that need attention.", "reason", reasons)
        yield _labelled(
            "mode_members", "Members by their mode.", "mode", {m: modes[m] for m in Mode}
        )
        yield _labelled("certificate_expiry_seconds", "Until it expires.", "certificate", left)
        text, kinds = (
            "Messages and connections that were rejected.",
            {k: rejected[k] for k in KINDS},
        )
        yield _labelled("rejections", text, "kind", kinds, CounterMetricFamily)


def _labelled(
    name: str,
    text: str,
    label: str,
    values: Mapping[str, float],
    kind: type[GaugeMetricFamily | CounterMetricFamily] = GaugeMetricFamily,
) -> Metric:
    family = kind(f"fleetlqr_{name}", text, labels=[label])
    for word, value in values.items():
        family.add_metric([str(word)], value)
    return family
