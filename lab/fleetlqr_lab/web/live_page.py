"""The live page as HTML, from the report's parts. All text reaches it through their escaping."""

import functools
from collections import Counter
from collections.abc import Mapping
from datetime import datetime
from itertools import chain
from typing import Any, NamedTuple
from urllib.parse import urlencode

from jinja2 import ChoiceLoader, PackageLoader
from markupsafe import Markup

from fleetlqr.times import ago, utc_date
from fleetlqr_lab.report import formatting, headlines, roster
from fleetlqr_lab.report.page import environment
from fleetlqr_lab.report.pictures.places import places
from fleetlqr_lab.report.schema import Client
from fleetlqr_lab.web import curves
from fleetlqr_lab.web.board import Board
from fleetlqr_lab.web.concerns import MEANINGS, SET_ASIDE, SUSPECTED, possible_concerns
from fleetlqr_lab.web.view import View

_ROWS = 20
_MARKS = 2000
_KEPT_PAGES = 32
_URGENCY = {concern: place for place, concern in enumerate(MEANINGS)}
# The report's figures that hold for a fleet under way, and what the page calls them.
_FIGURES = {
    "Measured cost / K0's": "Cost / K0's",
    "Regret per honest client": "Mean regret",
    "Final cost / optimum": "Cost / optimum",
    "Honest fallbacks": "Fallbacks",
    "Rejected messages": "Rejected",
}


class Query(NamedTuple):
    """What a viewer has chosen. It is in the URL, so the server keeps nothing for a viewer."""

    plant: str = ""
    show: str = ""  # a concern, or all plants
    find: str = ""
    skip: int = 0

    @staticmethod
    def of(given: Mapping[str, str]) -> "Query":
        plant, show, find, skip = (given.get(name, "")[:200] for name in Query._fields)
        known = show if show in MEANINGS else ""
        return Query(plant, known, find, int(skip) if skip.isdecimal() else 0)

    def link(self, **changes: str | int) -> str:
        chosen = {name: value for name, value in (self._asdict() | changes).items() if value}
        return f"?{urlencode(chosen, errors='replace')}"


class LivePage:
    def __init__(self, title: str, board: Board) -> None:
        self._title, self._board = title, board
        loaders = [PackageLoader(f"fleetlqr_lab.{part}") for part in ("web", "report")]
        self._templates = environment().overlay(loader=ChoiceLoader(loaders))
        self._shared = functools.lru_cache(1)(self._for_all_viewers)
        self._rendered = functools.lru_cache(_KEPT_PAGES)(self._render)

    def render(self, query: Query) -> bytes:
        """Viewers who have chosen alike share one rendering of a view."""
        return self._rendered(query, self._board.age, self._board.stalled)

    def _for_all_viewers(self, _age: float) -> dict[str, Any]:
        view = self._board.view
        ranked = sorted(view.run.clients, key=lambda client: _urgency(view, client))
        figures, marks = headlines.headline([view.run]), _marks(view, ranked)
        drawn = self._templates.get_template("marks.html").render(
            view=view, marks=marks, link=Query().link, outcasts={SUSPECTED, SET_ASIDE}
        )
        return {
            "title": self._title,
            "view": view,
            "as_of": utc_date(view.time).replace("T", " ").replace("+00:00", " UTC"),
            "figures": {label: figures[in_report] for in_report, label in _FIGURES.items()},
            "charts": curves.of_fleet(self._board),
            "varying": list(places(view.run)),
            "ranked": ranked,
            "marks": marks,
            "drawn": Markup(drawn),
            "counts": Counter(chain.from_iterable(view.concerns.values())),
            "meanings": possible_concerns(view.snapshot.setup),
        }

    def _render(self, query: Query, age: float, stalled: bool) -> bytes:
        board, view, shared = self._board, self._board.view, self._shared(age)
        wanted = query.find.casefold()
        found = [
            client
            for client in shared["ranked"]
            if wanted in client.name.casefold() and query.show in ("", *view.concerns[client.name])
        ]
        skip = min(query.skip, max(len(found) - 1, 0) // _ROWS * _ROWS)
        chosen = next((c for c in view.run.clients if c.name == query.plant), None)
        timeline = board.plants[chosen.name] if chosen else None
        page = self._templates.get_template("live.html").render(
            shared,
            stalled=stalled,
            query=query,
            listed=found[skip : skip + _ROWS],
            columns=_columns(view, found[skip : skip + _ROWS]),
            paging=(skip, len(found), _ROWS),
            chosen=chosen,
            chosen_columns=chosen and _columns(view, [chosen]),
            chosen_matrices=chosen and formatting.matrices(A=chosen.A, B=chosen.B, K=chosen.K),
            chosen_charts=timeline and curves.of_plant(timeline),
            events=timeline and [(ago(age - time), text) for time, text in timeline.events],
        )
        return page.encode()


def _urgency(view: View, client: Client) -> int:
    return min((_URGENCY[concern] for concern in view.concerns[client.name]), default=len(_URGENCY))


def _marks(view: View, ranked: list[Client]) -> list[Client]:
    """Of a larger fleet than can be drawn: the most urgent, and an even sample of the rest."""
    placed = [client for client in ranked if client.name in view.placement.spots]
    urgent, rest = placed[: _MARKS // 2], placed[_MARKS // 2 :]
    sample = rest[:: 1 + (len(rest) - 1) // (_MARKS // 2)] if rest else []
    return sorted(urgent + sample, key=lambda client: client.name)


def _columns(view: View, clients: list[Client]) -> formatting.Table:
    def last_seen(client: Client) -> str | None:
        date = view.entries[client.name].get("last_seen")
        return date and ago(view.time - datetime.fromisoformat(date).timestamp())

    records = [
        {
            "cluster": client.cluster,
            "mode": view.entries[client.name]["mode"],
            "doing": client.activity,
            "cost / K0's": roster.measured_ratio(client),
            "regret": client.regret,
            "fallbacks": client.fallbacks,
            "rejected": client.rejected,
            "last seen": last_seen(client),
        }
        for client in clients
    ]
    return formatting.table_of([{k: formatting.scalar(v) for k, v in r.items()} for r in records])
