"""The page's charts: of the fleet's learning, and of one plant's history."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from fleetlqr.times import unit_of
from fleetlqr_lab.report.pictures import axes
from fleetlqr_lab.report.pictures.charts import LEFT, RIGHT, Chart, charts, plotted
from fleetlqr_lab.report.schema import History, Summary
from fleetlqr_lab.web.board import Board
from fleetlqr_lab.web.model_map import SHORE
from fleetlqr_lab.web.timeline import Moment, Series, Timeline

_GREY = 9
# Marks that are closer than this on a chart become one.
_LABEL_WIDTH = 14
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


class Mark(NamedTuple):
    """On a chart's time axis: members who arrived, or were set aside, at about one time."""

    x: float
    what: str
    members: int


def of_fleet(board: Board) -> list[tuple[Chart, list[Mark]]]:
    """A run with a horizon has its regret by step, as in its report."""
    run, found = board.view.run, []
    history = run.history or History()
    steps = [t for t, value in zip(history.step, history.regret, strict=True) if value is not None]
    if steps:
        by_step = charts({"the fleet": Summary(runs=[run])})[0]
        found.append((by_step, _marks(board, axes.logarithmic(steps), lambda at: at.step)))
    for name, kind in _OF_FLEET.items():
        if (series := board.fleet.series.get(name)) and not (steps and name == "regret"):
            size, _ = unit_of(series.times[-1])
            axis = axes.linear([series.times[-1] / size])
            in_seconds = replace(axis, high=axis.high * size)
            found.append((_drawn(series, *kind), _marks(board, in_seconds, lambda at: at.time)))
    return found


def of_plant(timeline: Timeline) -> list[Chart]:
    series = timeline.series
    return [_drawn(series[name], *kind) for name, kind in _OF_PLANT.items() if name in series]


def _marks(board: Board, axis: axes.Axis, place: Callable[[Moment], float]) -> list[Mark]:
    marks: list[Mark] = []
    for what, x in sorted(
        (what, round(LEFT + (RIGHT - LEFT) * axis.share(place(moment)), 1))
        for plant in board.plants.values()
        for what, moment in plant.milestones.items()
    ):
        if marks and marks[-1].what == what and x - marks[-1].x < _LABEL_WIDTH:
            marks[-1] = marks[-1]._replace(members=marks[-1].members + 1)
        else:
            marks.append(Mark(x, what, 1))
    return marks


def _drawn(series: Series, title: str, caption: str, level: float) -> Chart:
    size, unit = unit_of(series.times[-1])
    points = [(time / size, y) for time, y in zip(series.times, series.values, strict=True)]
    lines = {f"{level:g}": (_GREY, [(x, level) for x, _ in points]), title: (0, points)}
    chart = plotted(title, f"time since the server started ({unit})", lines)
    return replace(chart, caption=caption)
