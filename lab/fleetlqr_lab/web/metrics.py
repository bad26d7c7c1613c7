"""The fleet's metrics for Prometheus. docs/watching.md lists them."""

from collections import Counter
from collections.abc import Iterator
from itertools import accumulate, chain

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from fleetlqr_lab.report.headlines import cluster_sizes
from fleetlqr_lab.web.board import Board
from fleetlqr_lab.web.concerns import MEANINGS, SUSPECTED
from fleetlqr_server.tallies import ROUND_BOUNDS


class FleetCollector(Collector):
    """Every label's values are the server's own words, so no client can add a series."""

    def __init__(self, board: Board) -> None:
        self._board = board

    def collect(self) -> Iterator[Metric]:
        sight = self._board.sight
        run, tallies = sight.run, sight.glimpse.tallies
        concerns = Counter(chain.from_iterable(sight.concerns.values()))
        for name, text, value in (
            ("members", "Clients that have joined.", len(run.clients)),
            ("connected_members", "Members that are connected.", len(sight.glimpse.connected)),
            ("clusters", "Clusters that have members.", len(cluster_sizes(run))),
            ("suspects", "Members that are suspected of lying.", concerns[SUSPECTED]),
            ("measured_cost_ratio", "The median plant's cost over K0's.", run.measured_ratio),
        ):
            yield GaugeMetricFamily(f"fleetlqr_{name}", text, value)
        for name, text, value in (
            ("rounds", "Rounds, or poolings of a standing fleet.", sum(tallies.rounds)),
            ("fallbacks", "Returns to K0 that members have reported.", self._board.fallbacks),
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
        text = "Members that need attention, by reason."
        attention = GaugeMetricFamily("fleetlqr_attention_members", text, labels=["reason"])
        for concern in MEANINGS:
            attention.add_metric([concern.lower().replace(" ", "_")], concerns[concern])
        yield attention
        text = "Messages and connections that were rejected, by kind."
        rejections = CounterMetricFamily("fleetlqr_rejections", text, labels=["kind"])
        for kind, count in sorted((run.rejected or {}).items()):
            rejections.add_metric([kind], count)
        yield rejections
