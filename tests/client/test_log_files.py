"""Files as people save them give the same log as clean ones, or an error that says why not."""

import importlib
import re
import sys
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from fleetlqr.errors import InputError
from fleetlqr_client.logs import read_log
from support.runs import shared_data

Y = [20.25, 21.5, -3.75, 1234.5, 22.0, 23.125]
U = [0.0, 50.0, 50.0, 12.5, 100.0, 0.0]
ROWS = [(0.5 * k, y, u) for k, (y, u) in enumerate(zip(Y, U, strict=True))]
MOMENTS = [datetime(2024, 3, 4, 23, 59, 30) + timedelta(seconds=10 * k) for k in range(6)]


def body(form="{},{},{}", times=None):
    times = times or [t for t, _, _ in ROWS]
    return "".join(form.format(*row) + "\n" for row in zip(times, Y, U, strict=True))


CLEAN = "t,y,u\n" + body()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, states=("y",), inputs=("u",), **options):
        path = tmp_path / "run.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, states, inputs, **options)

    return read


def assert_whole(log, period=0.5):
    [(states, inputs)] = log.segments
    np.testing.assert_allclose(states, np.c_[Y], rtol=1e-14)
    np.testing.assert_allclose(inputs, np.c_[U], rtol=1e-14)
    assert log.period == (pytest.approx(period) if period else None)


def lengths(log):
    return [len(states) for states, _ in log.segments]


def timed(times):
    return "t (s),y,u\n" + "".join(f"{float(t)!r},{k}.5,1\n" for k, t in enumerate(times))


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("t,y (°C),u\n" + body()).encode("cp1252"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "decimal commas in quotes": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "thousands points": GERMAN.replace("1234,5", "1.234,5"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "separator hint": "sep=;\n" + GERMAN,
    "spaces after commas": "Time (s), y (m), u, Note 1\n" + body("{}, {}, {}, ok"),
    "trailing delimiter": "t,y,u,\n" + body("{},{},{},"),
    "aligned": "  Time (s)   y (deg C)   u\n" + body("{:8} {:10} {:8}"),
    "commented header": "# rig 2\n# t y u\n" + body("{:e} {:e} {:e}"),
    "titles": "Rig 2, run 3, Monday\nRate,2,\n,,\n\n" + CLEAN,
    "long preamble": "".join(f"Setting {k},{k}\n" for k in range(100)) + CLEAN,
    "comments and empty rows": CLEAN.replace("1.0,", "\n# valve, 1, 2\n,,\n1.0,"),
    "case and units": "TIME [s],Y [deg/s], U (%)\n" + body(),
    "capital T": CLEAN.upper(),
    "full-width brackets": "Time （s）,y （°C）,u\n" + body(),
    "wrapped names": '"Time\n(s)","y\n(m)",u\n' + body(),
    "index column": ",t,y,u\n" + "".join(f"{k},{t},{y},{u}\n" for k, (t, y, u) in enumerate(ROWS)),
    "groups above names": "clock,plant,drive\n" + CLEAN,
    "units row": "t,y,u\nms,K,W\n" + body(times=range(0, 3000, 500)),
    "units between names": "Time;Speed;Drive;\nms;K;W;\nt;y;u;\n"
    + body("{};{};{};", range(0, 3000, 500)),
    "a lone unit above": "ms,,\nt,y,u\n" + body(times=range(0, 3000, 500)),
    "a setting in JSON above": '{"rig": 2}\n' + CLEAN,
    "quoted delimiters": "name,t,y,u\n" + body('"a, b",{},{},{}'),
    "unit in brackets": "Time (ms),y,u\n" + body(times=range(0, 3000, 500)),
    "time in a longer name": "time_boot_ms,y,u\n" + body(times=range(0, 3000, 500)),
    "unit as suffix": "time_us,y,u\n" + body(times=range(0, 3000000, 500000)),
    "unused column with holes": "t,y,u,note\n" + body("{},{},{},").replace(",\n", ",ok\0\n", 1),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_result(read, form):
    log = read(SAME[form])
    assert_whole(log)
    assert (log.name, log.warnings) == ("run", [])


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%f+01:00",
        "%d.%m.%Y %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d %b %Y %H:%M:%S",
        "%H:%M:%S",
    ],
)
def test_timestamps_run_on_past_midnight(read, form):
    times = [moment.strftime(form) for moment in MOMENTS]
    assert_whole(read("when\ty\tu\n" + body("{}\t{}\t{}", times)), period=10)


@pytest.mark.parametrize("header", ["time y u", "date time y u"])
def test_timestamps_between_spaces(read, header):
    assert_whole(read(f"{header}\n" + body("{} {} {}", MOMENTS)), period=10)


@pytest.mark.parametrize(("name", "page"), [("Температура", "cp1251"), ("温度", "cp932")])
def test_the_name_asked_for_settles_the_code_page(read, name, page):
    assert_whole(read(CLEAN.replace("y", name).encode(page), [name]))


def test_columns_by_number_and_alternatives(read):
    assert_whole(read(body(), ["2"], ["3"], time="1"))
    assert_whole(read(body(), ["T1|2"], ["Q1|3"], time="Time|1 [min]"), period=30)
    log = read(CLEAN, ["T1|y|3"], ["Q1|3"])
    assert (log.state_names, log.input_names) == (["y"], ["u"])
    [warning] = log.warnings
    assert "no column is named 'Q1'; column 3, 'u', is used" in warning


def test_an_exact_name_wins(read):
    assert_whole(read("t,T,u\n" + body(), ["T"]))
    assert_whole(read("t,y (a),y (b)\n" + body(), ["y (a)"], ["Y(B)"]))


def test_row_order_without_time(read):
    assert_whole(read(CLEAN, time="none"), period=None)
    assert_whole(read("T,y,u\n" + body(times=[20, 21, 20, 22, 19, 20])), period=None)
    log = read(body(), ["2"], ["3"])
    assert_whole(log, period=None)
    assert "give --time 1" in log.warnings[0]


@pytest.mark.parametrize("hole", ["", "NaN", "n/a", "#DIV/0!", "inf", "unavailable"])
@pytest.mark.parametrize("row", ["1.0,{},50.0", "{},-3.75,50.0"])
def test_a_missing_cell_splits_the_log(read, hole, row):
    log = read("title\n\n" + CLEAN.replace("1.0,-3.75,50.0", row.format(hole)))
    assert [states[:, 0].tolist() for states, _ in log.segments] == [Y[:2], Y[3:]]
    [warning] = log.warnings
    assert "run.csv, line 6: empty or missing cells" in warning


@pytest.mark.parametrize("time", [None, "none"])
@pytest.mark.parametrize("row", ["1.0,-3", "t,y,u", "logger restarted", ",,"])
def test_a_lost_row_splits_the_log(read, row, time):
    log = read(CLEAN.replace("1.0,-3.75,50.0", row), time=time)
    assert (lengths(log), len(log.warnings)) == ([2, 3], 1)


@pytest.mark.parametrize("footer", ["Total,1318,212.5", "3.0,2", "End of log"])
def test_a_footer_is_left_out_with_a_warning(read, footer):
    log = read(CLEAN + footer)
    assert_whole(log)
    assert "line 8" in log.warnings[0]


STEADY = np.arange(60.0)
CLOCKS = {
    "jitter": (STEADY + np.random.default_rng(0).uniform(-0.3, 0.3, 60), [60]),
    "one late stamp": (STEADY + 0.7 * (STEADY == 20), [60]),
    "half precision": (np.arange(0, 20, 0.01).astype(np.float16), [2000]),
    "one lost sample": (np.delete(STEADY, 20), [20, 39]),
    "lost sample near the end": (np.delete(STEADY, 57), [57, 2]),
    "every fifth lost": (STEADY[STEADY % 5 < 4], [4] * 12),
    "doubled row": (np.insert(STEADY, 20, 19), [20, 41]),
    "restart": (np.r_[STEADY, STEADY], [60, 60]),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_gaps_split_the_log_and_jitter_does_not(read, clock):
    times, expected = CLOCKS[clock]
    log = read(timed(times))
    assert lengths(log) == expected
    assert len(log.warnings) == (len(expected) > 1)
    assert log.period == pytest.approx(0.01 if clock == "half precision" else 1, rel=0.01)


def test_doubtful_clocks_are_reported(read):
    coarse = read(timed(np.arange(300) // 10))
    assert (lengths(coarse), coarse.period) == ([300], pytest.approx(0.1, rel=0.04))
    assert "share a time" in coarse.warnings[0]
    assert "varies from 1 to 1.3 s" in read(timed(np.r_[STEADY, 60 + 1.3 * STEADY])).warnings[0]


@pytest.mark.parametrize(
    ("header", "first", "step", "period"),
    [
        ("time,y,u", 39_780, 20, 20),
        ("time,y,u", 1_700_000_000, 900, 900),
        ("timestamp,y,u", 0, 900, 900),
        ("time,y,u", 1_700_000_000_000, 20, 0.02),
        ("time,y,u", 1_700_000_000_000_000, 20_000, 0.02),
        ("time,y,u", 1_700_000_000_000_000_000, 20_000_000, 0.02),
        ("time,y,u", 1_700_000_000_000, 20_000_000, 0.02),
        ("timestamp,y,u", 20_327_115, 20_000, 0.02),
        ("timestamp,y,u", 1_700_000_000, 4000, 0.004),
        ("%time,field.y,field.u", 0, 500_000, 5e-4),
    ],
)
def test_time_without_a_unit_names_the_period_that_each_gives(read, header, first, step, period):
    text = f"{header}\n" + body(times=range(first, first + 6 * step, step))
    log = read(text)
    [warning] = log.warnings
    assert log.period == pytest.approx(period, rel=1e-4)
    assert f"for a period of {period:.3g} s" in warning
    name = re.search(r"--time '(.*) \[UNIT\]'", warning)[1]
    hints = re.findall(r"(\w+) for ([-+.e\d]+) s", warning)
    assert len(hints) == 3
    for unit, promised in hints:
        told = read(text, time=f"{name} [{unit}]")
        assert (told.period, told.warnings) == (pytest.approx(float(promised), rel=5e-3), [])


THOUSANDS = "t;y;u\n0;1,234;1\n1;2,345;1\n"
DAYS = "time,y,u\n" + body(times=[45355.5 + k / 86400 for k in range(6)])
REFUSED = [
    ("", {}, "no rows of numbers"),
    (b"\xd0\xcf\x11\xe0\0\0\0\0\x3e", {}, "line 1: binary data"),
    (b"PK\x03\x04broken", {}, "not a readable workbook"),
    (b"\x89PNG\0\0\1", {}, "unknown format.*JSON.*Parquet"),
    ("<log><y>1</y></log>", {}, "no rows of numbers.*formats that are read"),
    ('t,y,u\n0,1,"' + "x" * 200_000 + '"\n', {}, "not delimited text"),
    ("t,y,u\n" + "".join(f"{9 - k % 3},{k},1\n" for k in range(9)), {}, "column 2 rises as time"),
    (CLEAN.replace("21.5", "ERR"), {}, "line 3: 'ERR' in column 'y' is not a number"),
    (CLEAN.replace("0.0,20", "about 0.0,20"), {}, "line 2: 'about 0.0' in column 't'"),
    (CLEAN.replace("21.5", "21,5"), {}, "line 3: 4 cells where other rows have 3"),
    (CLEAN.replace("21.5,", '21.5,"'), {}, "line 3: a quote"),
    (CLEAN.replace(".", ","), {}, "line 1: the header has 3 cells but the rows below have 6"),
    (GERMAN.replace("21,5", "21.500"), {}, "line 3: '21.500'.*decimal mark is ','"),
    (THOUSANDS, {}, "line 2: '1,234'.*could be 1.234 or 1234.*--decimal"),
    (CLEAN, {"decimal": ";"}, "must be '.' or ','"),
    ("t,speed,u\n" + body(), {"states": ["sped"]}, "did you mean 'speed'.*t, speed, u"),
    ("t,y (a),y (b)\n" + body(), {}, r"line 1: 'y' could be 'y \(a\)'"),
    ("t,dy/dt,u\n" + body(), {"states": ["dy"]}, "unknown column 'dy'"),
    (body(), {}, "no header; give a number from 1 to 3"),
    (CLEAN, {"states": ["0"]}, "columns count from 1"),
    (CLEAN, {"states": ["3"]}, "'3' and 'u' are both column 'u'"),
    (CLEAN, {"time": "y"}, "both time and a state"),
    ("time,timestamp,y,u\n" + body("{0},{0},{1},{2}"), {}, "time could be.*--time"),
    ("time (ticks),y,u\n" + body(), {}, "'ticks'.*not a unit of time"),
    (DAYS, {}, "line 2:.*could be seconds or a spreadsheet's date"),
    ("t,y,u\n" + body(times=[f"0{k}/02/2024" for k in range(1, 7)]), {}, "day or the month"),
    ("t,y,u\n" + body(times=[*MOMENTS[:5], "soon"]), {}, "line 7: 'soon'.*not a time"),
    (timed(STEADY[::-1]), {}, "line 3: time runs backwards"),
    (timed(STEADY * 0), {}, "time never advances"),
    (timed(1.5**STEADY / 1e3), {}, "no steady sample period"),
    ("t,y,u\n" + body("{},{},"), {}, "no two consecutive rows.*lines 2-7"),
]


@pytest.mark.parametrize(("content", "options", "message"), REFUSED, ids=[c[2] for c in REFUSED])
def test_what_is_unclear_is_refused(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_options_settle_what_is_unclear(read):
    assert read(THOUSANDS, decimal=",").segments[0][0].tolist() == [[1.234], [2.345]]
    assert read(THOUSANDS, decimal=".").segments[0][0].tolist() == [[1234], [2345]]
    assert_whole(read(DAYS, time="time [days]"), period=1)


def test_workbooks(tmp_path):
    path, book = tmp_path / "run.xlsx", openpyxl.Workbook()
    book.active.append(["Notes on the run"])
    sheet = book.create_sheet("First")
    for row in [["Rig 2"], [], [None, "Time", "y (°C)", "Heater 1"]]:
        sheet.append(row)
    for row in zip(MOMENTS, Y, U, strict=True):
        sheet.append([None, *row])
    book.save(path)
    assert_whole(read_log(path, ["y"], ["heater 1"]), period=10)

    book.copy_worksheet(sheet)["C6"] = "broken"
    book.save(path)
    assert_whole(read_log(path, ["3"], ["4"], sheet="first"), period=10)
    for name, message in [(None, "several sheets"), ("Frist", "'First'"), ("3", "line 6: 'bro")]:
        with pytest.raises(InputError, match=message):
            read_log(path, ["3"], ["4"], sheet=name)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*absent\.csv"):
        read_log(tmp_path / "absent.csv", ["y"], ["u"])


def test_the_extra_is_needed_to_read_but_not_to_import(tmp_path, monkeypatch):
    monkeypatch.setattr("fleetlqr_client.logs", sys.modules["fleetlqr_client.logs"])
    for name in [name for name in sys.modules if name.startswith("fleetlqr_client.logs")]:
        monkeypatch.delitem(sys.modules, name)
    for name in ("pandas", "openpyxl"):
        monkeypatch.setitem(sys.modules, name, None)
    logs = importlib.import_module("fleetlqr_client.logs")
    (tmp_path / "run.csv").write_text(CLEAN)
    with pytest.raises(InputError, match=r"needs pandas.*`logs` extra"):
        logs.read_log(tmp_path / "run.csv", ["y"], ["u"])


def measured(name, states, inputs, **options):
    paths = sorted(shared_data(name).glob("*.csv"))
    return {path.stem: read_log(path, states, inputs, **options) for path in paths}


def test_tclab():
    logs = measured("tclab", ["T1|Temperature 1|4"], ["Q1|Heater 1|2"], time="Time|1")
    periods = dict.fromkeys(logs, 1) | {"a02": 3, "a03": 3, "a04": 2, "a05": 3, "d01": 10}
    assert {name: log.period for name, log in logs.items()} == pytest.approx(periods, rel=0.005)
    assert [name for name, log in logs.items() if log.warnings] == [
        "b07",
        "b11",
        "b12",
        "b13",
        "c03",
    ]
    assert "line 96: 'T1' has a wild sample" in logs["c03"].warnings[0]
    assert lengths(logs["b07"]) == [243, 657]
    firsts = [logs[name].segments[0][0][0, 0] for name in ("a01", "a04", "b01", "c01", "d01")]
    assert firsts == pytest.approx([20.83, 27.224, 22.84, 22.51, 19.29])


def test_dcmotor():
    logs = measured("dcmotor", ["y"], ["u"])
    assert [log.period for log in logs.values()] == pytest.approx([0.02] * 10)
    assert [name for name, log in logs.items() if len(log.segments) > 1] == ["b02"]
    assert "line 152: gap in time (a step of 6.52 s" in logs["b02"].warnings[0]


def test_crazyflie():
    logs = measured("crazyflie", ["roll", "roll_dot"], ["mot0"]).values()
    assert [(len(log.segments), log.warnings) for log in logs] == [(1, [])] * 14
    assert [log.period for log in logs] == pytest.approx([0.01] * 14, rel=0.001)
