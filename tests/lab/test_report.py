"""report.html, and the reader of summary.json behind it."""

import copy
import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fleetlqr.errors import InputError
from fleetlqr.maths.dimensions import Dimensions
from fleetlqr.storage.run_folder import RunFolder
from fleetlqr_cli.commands.report import report
from fleetlqr_cli.output import ending
from fleetlqr_lab.report import Summary, read_summary, render
from fleetlqr_lab.report.page import log
from fleetlqr_lab.report.pictures import charts
from fleetlqr_lab.report.pictures.membership import membership
from fleetlqr_lab.report.pictures.places import places
from support.runs import SMALL, runs, scenario

ATTACKED = SMALL | {"adversary.fraction": 0.25, "schedule.epochs": 3}
HOSTILE = ["<script>alert(1)</script>", '</svg>"><img src=x onerror=y>', "$x^{$ {{ 7*7 }} &amp; 机"]
CHARTS = {"Regret over time", "Estimation error", "Misclassification", "Fallbacks over time"}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        if data.strip():
            self.texts.append(" ".join(data.split()))

    def after(self, text, count=1):
        start = self.texts.index(text) + 1
        return self.texts[start : start + count]


def html_of(document, label="run"):
    return render({label: Summary.model_validate(document)})


def saved(folder, document):
    folder.mkdir(parents=True)
    RunFolder(folder, overwrite=False).write_summary(document["scenario"], document["runs"])
    return folder


def with_regrets(*curves):
    histories = [{"step": [10**n for n in range(len(c))], "regret": c} for c in curves]
    found = [{"regret": h["regret"][-1], "history": h, "clients": []} for h in histories]
    return Summary.model_validate({"runs": found})


@pytest.fixture(scope="module")
def _simulated():
    return {"scenario": scenario(ATTACKED).as_dict(), "runs": runs([0], ATTACKED)}


@pytest.fixture
def document(_simulated):
    return copy.deepcopy(_simulated)


def test_a_run_ends_with_a_report_that_the_command_rebuilds(document, tmp_path, capsys):
    folder = saved(tmp_path / "first", document)
    path = folder / "report.html"
    ending.present(document, folder)
    assert str(path) in capsys.readouterr().out
    html = path.read_text()
    page = Page(html)
    sections = {"Cluster membership by epoch", "Suspected adversaries", "Rejected messages"}
    assert CHARTS | sections <= set(page.texts)
    assert page.after("Adversaries") == ["3"]
    assert page.after("learning.method") == ["rcsi-plus"]
    assert "polygon" not in page.tags
    path.unlink()
    report([folder])
    assert path.read_text() == html


def test_a_report_that_cannot_be_written_costs_only_a_warning(document, tmp_path, monkeypatch):
    folder, warnings = saved(tmp_path / "run", document), []
    (folder / "report.html").mkdir()
    monkeypatch.setattr(log, "warning", lambda text, *parts: warnings.append(text % parts))
    ending.present(document, folder)
    assert "cannot write" in warnings[0]
    assert read_summary(folder).runs[0].regret == document["runs"][0]["regret"]


def test_the_band_is_the_student_interval_over_seeds():
    summary = with_regrets([1.0, 9.0], [1.0, 10.0], [1.0, 11.0])
    assert Page(render({"run": summary})).after("Regret per honest client") == ["10 ± 2.5"]
    (chart,) = charts.charts({"run": summary})
    height = {label: y for y, label in chart.y_ticks}
    drawn = [float(point.split(",")[1]) for point in chart.lines[0].band.split()]
    values = [10 * (y - height["0"]) / (height["10"] - height["0"]) for y in drawn]
    assert values == pytest.approx([1, 12.484, 7.516, 1], abs=0.02)


@pytest.mark.parametrize(("last", "first_tick"), [(4.0, "100"), (None, "10")])
def test_compared_curves_start_together_unless_that_would_hide_one(last, first_tick):
    early, late = with_regrets([1.0, 2.0, last, last]), with_regrets([None, None, 3.0, 4.0])
    (chart,) = charts.charts({"early": early, "late": late})
    assert (chart.x_ticks[0][1], len(chart.lines)) == (first_tick, 2)


@settings(max_examples=30)
@given(
    st.lists(
        st.lists(st.none() | st.floats(allow_nan=False, allow_infinity=False), min_size=1),
        min_size=1,
        max_size=3,
    ).map(lambda curves: [curve[:5] for curve in curves])
)
def test_any_numbers_stay_inside_the_plot(curves):
    summaries = {"all": with_regrets(*curves), "first": with_regrets(curves[0])}
    for chart in charts.charts(summaries):
        assert chart.x_ticks and chart.y_ticks
        for point in " ".join(f"{line.points} {line.band}" for line in chart.lines).split():
            x, y = map(float, point.split(","))
            assert charts.LEFT <= x <= charts.RIGHT and charts.TOP <= y <= charts.BOTTOM


def test_membership_draws_like_clients_as_one_block():
    pasts = [[0, 1], [None, 0], [0, 1]]
    clients = [{"name": "", "cluster_by_epoch": past, "honest": past[1] == 1} for past in pasts]
    found = membership(Summary.model_validate({"runs": [{"clients": clients}]}).runs[0])
    assert found.clusters == {0: "M0 0h1v2h-1zM1 2h1v1h-1z", 1: "M1 0h1v2h-1z"}
    assert found.adversaries == "M0 2h1v1h-1z"


def test_suspects_are_ranked_and_scored_against_the_truth():
    fields = [("a", 0.6, True), ("b", 0.9, False), ("c", 0.1, False), ("d", 0.0, True)]
    clients = [{"name": name, "suspicion": s, "honest": honest} for name, s, honest in fields]
    page = Page(html_of({"runs": [{"clients": clients}]}))
    text, *table = page.after("Suspected adversaries", 10)
    assert text.endswith(": 2. Adversaries among them: 1; honest: 1. Adversaries not suspected: 1.")
    assert table == ["name", "suspicion", "honest", "b", "0.90", "no", "a", "0.60", "yes"]


@pytest.mark.parametrize("name", HOSTILE)
def test_names_stay_text_and_nothing_is_fetched(document, name):
    run = document["runs"][0]
    run["clients"][0] |= {"name": name, name: name, "suspicion": 1.0, "fallbacks": 1}
    run["rejected"] = document["scenario"][name] = {name: 1}
    summary = Summary.model_validate(document)
    for html in (render({name: summary}), render({name: summary, "other": summary})):
        page = Page(html)
        assert page.texts.count(name) >= 4
        assert not page.tags & {"script", "img", "link", "iframe", "object"}
        assert not page.attributes & {"src", "href", "onerror", "style"}
        assert "url(" not in html and "@import" not in html


def test_invisible_characters_are_spelled_out():
    html = html_of({"runs": [{"clients": [{"name": "a\u202e\x1b\udc80"}]}]})
    assert r"a\u202e\x1b\udc80" in Page(html).texts


def test_a_large_fleet_gives_a_small_page_that_keeps_the_troubled(document):
    run = document["runs"][0]
    run["clients"] = [run["clients"][n % 12] | {"name": f"robot-{n}"} for n in range(1200)]
    run["clients"][-1] |= {"rejected": 1, "suspicion": 0.0}
    html = html_of(document)
    assert len(html.encode()) < 200_000
    assert "<td>robot-1199</td>" in html and "200 more are in summary.json" in html


def test_sections_without_data_are_left_out(document):
    run = document["runs"][0]
    run |= dict.fromkeys(["regret", "cost_ratio", "misclassified", "round_ms"])
    run |= {"finished": False, "clusters": []}
    for key in ("regret", "error", "misclassified"):
        run["history"][key] = [None] * len(run["history"]["step"])
    run["clients"] = [
        dict.fromkeys(client) | {"name": client["name"], "cluster_by_epoch": [None]}
        for client in run["clients"]
    ]
    html = html_of(document)
    absent = {"Regret per honest client", "Final clusters", "Suspected adversaries", "honest"}
    assert (CHARTS | absent) & set(Page(html).texts) == {"Fallbacks over time"}
    assert "did not finish" in html and "Cluster membership" not in html


def test_identified_logs_show_their_own_fields_and_settings():
    client = {"name": "log", "cluster": 0, "A": [[0.5]], "B": [[1]], "K": [[-0.25]], "fit_r2": 0.9}
    run = {"seed": 0, "regret": None, "misclassified": None, "round_ms": None, "clients": [client]}
    page = Page(html_of({"scenario": {"states": ["a"], "Q": [[1.0] * 9] * 8}, "runs": [run]}))
    assert page.after("name", 3) == ["cluster", "fit r2", "model and gain"]
    assert page.after("log", 4) == ["0", "0.9", "A, B, K", "A = 0.5 B = 1 K = -0.25"]
    assert page.after("states") == ['["a"]'] and page.after("Q") == ["8 × 9 values"]
    assert "svg" not in page.tags and "Fallbacks" not in page.texts


def test_a_comparison_leaves_the_runs_alone(document, tmp_path, monkeypatch):
    first = saved(tmp_path / "a" / "run", document)
    document["scenario"]["learning"]["method"] = "rcsi"
    second = saved(tmp_path / "b" / "run", document)
    monkeypatch.chdir(first)
    report([Path(), second])
    assert not list(tmp_path.rglob("report.html"))
    page = Page((first / "comparison.html").read_text())
    assert page.after("Figure", 5) == ["a/run", "b/run", "Seeds", "1", "1"]
    expected = ["Key", "a/run", "b/run", "learning.method", "rcsi-plus", "rcsi", "Regret over time"]
    assert page.after("Settings that differ", 7) == expected


def test_a_comparison_prints_a_line_for_each_run_with_the_outcomes_known(tmp_path, capsys):
    found = {"first": {"regret": 12345.6, "misclassified": 0.5}, "second": {"regret": 7.0}}
    folders = [
        saved(tmp_path / name, {"scenario": {}, "runs": [run | {"clients": []}]})
        for name, run in found.items()
    ]
    report(folders, path := tmp_path / "both.html")
    assert capsys.readouterr().out.splitlines() == [
        "Run     Regret per honest client  Misclassified",
        "first                     12,346            50%",
        "second                         7              –",
        f"Report: {path}",
    ]


@pytest.mark.parametrize("out", ["summary.json", ".", "summary.json/page.html"])
def test_a_bad_destination_is_refused(document, tmp_path, out):
    folder = saved(tmp_path / "run", document)
    with pytest.raises(InputError, match=r"--out|as a folder"):
        report([folder], folder / out)
    assert read_summary(folder).runs


def family(scores, lags=0):
    """Along the first direction inputs act 30% less, and along the second x1 drives x2 more."""
    sizes = Dimensions(2, 1, lags)
    model, directions = np.zeros(sizes.model), np.zeros((2, *sizes.model))
    model[:, :2], model[1, 2 * (lags + 1)] = [[0.9, 0.1], [0.2, 0.8]], 0.5
    directions[0, 1, 2 * (lags + 1)], directions[1, 1, 0] = -0.15, 0.1
    directions = directions[: len(scores[0])]

    def pair(own):
        whole = sizes.completed(own)
        return {"A": whole[:, :-1].tolist(), "B": whole[:, -1:].tolist()}

    prior = {"members": 9, "noise": [1, 2], "residual": (1e-9 * np.eye(len(model.T))).tolist()}
    clients = [
        {"name": f"p{n}", "cluster": 0} | pair(model + np.tensordot(own, directions, 1))
        for n, own in enumerate(scores)
    ]
    cluster = pair(model) | {"prior": prior | {"directions": directions.tolist()}}
    return {"runs": [{"clusters": [cluster], "clients": clients}]}


def places_of(document):
    return list(places(Summary.model_validate(document).runs[0]))


@pytest.mark.parametrize("lags", [0, 2])
def test_planted_places_are_drawn_and_the_heavy_plant_is_named(lags):
    scores = [[2, 0], [-1, 1], [0, -2], [0, 0], [5, 5]]
    document = family(scores, lags)
    clients = document["runs"][0]["clients"]
    clients[4]["suspicion"] = 1.0
    clients.append({"name": "silent", "cluster": 0})
    clients.append({"name": "ragged", "cluster": 0, "A": [[1], [1, 2]], "B": [[1], [1]]})
    (chart,) = places_of(document)
    across, up = ({float(k): at for at, k in ticks} for ticks in (chart.x_ticks, chart.y_ticks))
    assert [line.points for line in chart.lines] == [f"{across[x]},{up[y]}" for x, y in scores[:4]]
    assert chart.named == {"p0", "p1", "p2"}
    assert "right: inputs act 30% less." in chart.caption
    assert "up: the effect of x1 on x2 goes from 0.2 to 0.3." in chart.caption
    assert "least on p0 (-60%)" in chart.caption
    assert chart.caption in Page(html_of(document)).texts


def test_one_direction_ranks_a_large_fleet_and_keeps_its_ends():
    (chart,) = places_of(family(np.linspace(1, -1, 2502)[:, None]))
    assert chart.named == {"p0", "p2501"} <= {line.label for line in chart.lines}
    assert len(chart.lines) < 1000
    heights = [float(line.points.split(",")[1]) for line in chart.lines]
    assert heights == sorted(heights) and heights[0] < heights[-1]


@pytest.mark.parametrize(
    "change",
    [{"directions": None}, {"directions": [[[1]]]}, {"noise": [0, 1]}, {"residual": "x"}],
)
def test_a_prior_without_usable_directions_has_no_places(change):
    document = family([[1], [-1]])
    cluster = document["runs"][0]["clusters"][0]
    cluster["prior"] = {k: v for k, v in (cluster["prior"] | change).items() if v}
    assert "Final clusters" in html_of(document)
    assert places_of(document) == []


def _with_run(**fields):
    return json.dumps({"format": 1, "runs": [{"clients": [], **fields}]})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "there is no"),
        ("", "not JSON"),
        (_with_run()[:-3], "not JSON"),
        pytest.param("[" * 100_000, "not JSON", id="nested"),
        ("[]", '"format" must be 1'),
        ('"café"', "byte 4 is not UTF-8"),
        ('{"format": 2}', "format 2.*upgrade"),
        ('{"format": 1, "runs": []}', "damaged: at 'runs'"),
        (_with_run(regret="1"), "runs.0.regret"),
        (_with_run(regret=float("nan")), "finite"),
        (_with_run(history={"step": [1], "error": [1, 2]}), "2 entries for 1 steps"),
    ],
)
def test_a_bad_summary_is_one_clear_error(tmp_path, text, message):
    if text is not None:
        (tmp_path / "summary.json").write_text(text, encoding="cp1252")
    with pytest.raises(InputError, match=message) as caught:
        read_summary(tmp_path)
    assert "summary.json" in str(caught.value) and "\n" not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_summary_that_an_editor_saved_again_is_read(tmp_path, encoding):
    (tmp_path / "summary.json").write_text(_with_run(regret=2), encoding=encoding)
    assert read_summary(tmp_path).runs[0].regret == 2


def test_a_change_that_noise_could_explain_is_not_put_into_words():
    document = family([[2, 0], [-1, 1], [0, -2]])
    document["runs"][0]["clusters"][0]["prior"]["residual"] = (0.01 * np.eye(3)).tolist()
    (chart,) = places_of(document)
    assert chart.caption.count("no single coefficient stands out") == 2
    assert "heaviest" not in chart.caption
