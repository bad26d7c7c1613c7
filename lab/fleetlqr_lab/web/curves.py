"""The page's charts: of the fleet's learning, and of one plant's history."""

from dataclasses import replace

from fleetlqr.times import unit_of
from fleetlqr_lab.report.pictures.charts import Chart, charts, traces
from fleetlqr_lab.report.schema import Run, Summary
from fleetlqr_lab.web.model_map import SHORE
from fleetlqr_lab.web.timeline import Timeline

_GREY = 9
# By series: the title, the caption, and a level to draw beside it.
_OF_FLEET = {
    "measured": ("Measured cost over K0's", "The median plant. Below 1, it has gained.", 1.0),
    "regret": (
        "Regret over time",
        "Cost so far beyond the optimal controller's, per honest client. Learning flattens it.",
        0.0,
    ),
}
_OF_PLANT = {
    "measured": ("Measured cost over K0's", "Below 1, it has gained.", 1.0),
    "regret": ("Regret", "Cost so far beyond the optimal controller's.", 0.0),
    "distance": ("Distance from its cluster", "Usually 1. Grey: the edge of the disc.", SHORE),
}


def of_fleet(run: Run, timeline: Timeline) -> list[Chart]:
    """A run with a horizon has its regret by step, as in its report."""
    if run.history and any(value is not None for value in run.history.regret):
        by_step = charts({"the fleet": Summary(runs=[run])})[:1]
        return by_step + _drawn(timeline, {"measured": _OF_FLEET["measured"]})
    return _drawn(timeline, _OF_FLEET)


def of_plant(timeline: Timeline) -> list[Chart]:
    return _drawn(timeline, _OF_PLANT)


def _drawn(timeline: Timeline, kinds: dict[str, tuple[str, str, float]]) -> list[Chart]:
    found = []
    for name, (title, caption, level) in kinds.items():
        if series := timeline.series.get(name):
            size, unit = unit_of(series.times[-1])
            # Repeating the last point makes a lone one show as a dot.
            times = [time / size for time in (*series.times, series.times[-1])]
            values = [*series.values, series.values[-1]]
            lines = {f"{level:g}": (_GREY, [level] * len(times)), title: (0, values)}
            chart = traces(title, f"time since the server started ({unit})", times, lines)
            found.append(replace(chart, caption=caption))
    return found
