"""Plants that share a file or span several, and signals with times of their own."""

import numpy as np
import pandas as pd
import pytest

from fleetlqr.errors import InputError
from fleetlqr_client.logs import read_log
from fleetlqr_client.logs.request import Request
from fleetlqr_lab import identify
from fleetlqr_lab.identification.gathering import gather
from support.logs import as_csv, as_lines, assert_is, motor, partition, written

GOOD, OTHER = motor(), motor(A=0.7, B=1.5, seed=1)
COLUMNS = ["speed"], ["pwm"]
LATE = GOOD | {"late": GOOD["time"] + 0.001}


def only(*names, of=GOOD):
    return {name: of[name] for name in ("time", *names)}


def logs(tmp_path, content, states=("speed",), inputs=("pwm",), **options):
    path = written(tmp_path / "run", content)
    found, _ = gather([path], Request(states, inputs, **options), skip_bad=False)
    return {log.name: log for log in found}


def stacked(name, labels=(1, 2)):
    return pd.concat(
        pd.DataFrame(c).assign(**{name: n}) for c, n in zip((GOOD, OTHER), labels, strict=True)
    )


CHANGES = np.r_[True, np.diff(GOOD["pwm"]) != 0]
HALVES = [
    {name: part[rows] for name, part in only("pwm").items()} for rows in np.split(np.arange(80), 2)
]
LAYOUTS = {
    "topics": [("pwm.csv", only("pwm")), ("speed.csv", only("speed"))],
    "topics of one column name": [
        (f"{n}.csv", as_csv(only(n)).replace(n, "data")) for n in ("pwm", "speed")
    ],
    "a topic in two files": [("b.csv", HALVES[0]), ("a.csv", HALVES[1]), ("c.csv", only("speed"))],
    "sparse": "time,pwm,speed\n" + as_lines(LATE, "{time},,{speed}\n{late},{pwm},"),
    "an input on change": as_csv(GOOD | {"pwm": np.where(CHANGES, GOOD["pwm"], np.nan)}),
    "long": "time,tag,value\n" + as_lines(GOOD, "{time},pwm,{pwm}\n{time},speed,{speed}"),
    "long, unevenly spaced": "t;tag;v\n"
    + as_lines(GOOD, "{time};pwm;{pwm}\n{time};speed;{speed}").replace("pwm", "pwm ", 5),
    "long by signal": pd.DataFrame(GOOD).melt("time").to_csv(sep=";", decimal=","),
    "long with text": "t,name,reading\n"
    + as_lines(LATE, "{time},speed,{speed}\n{time},mode,run\n{late},pwm,{pwm}"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_clean_result(tmp_path, layout):
    (log,) = logs(tmp_path, LAYOUTS[layout]).values()
    assert_is(log, GOOD)
    said = any("held" in warning for warning in log.warnings)
    assert said == (layout in ("sparse", "an input on change", "long with text"))


def test_quicker_signals_are_interpolated_and_averaged(tmp_path):
    quick = np.arange(0, 2, 0.005)
    files = [
        ("slow.csv", only("speed")),
        ("current.csv", {"time": quick + 0.001, "current": 3 * (quick + 0.001)}),
        ("pwm.csv", {"time": quick, "pwm": np.arange(400) % 4}),
    ]
    (log,) = logs(tmp_path, files, ["speed", "current"]).values()
    [(states, inputs)] = log.segments
    np.testing.assert_allclose(states, np.c_[GOOD["speed"], 3 * GOOD["time"]][1:], atol=1e-9)
    np.testing.assert_allclose(inputs, 1.5)
    assert "resampled onto a period of 0.02 s" in log.warnings[0]


def test_nothing_is_held_or_interpolated_across_a_silence(tmp_path):
    kept = (np.arange(80) < 30) | (np.arange(80) >= 50)
    for name, other, lengths in (("pwm", "speed", [32, 30]), ("speed", "pwm", [30, 30])):
        files = [
            ("a.csv", {n: part[kept] for n, part in only(name).items()}),
            ("b.csv", only(other)),
        ]
        (log,) = logs(tmp_path, files).values()
        assert [len(states) for states, _ in log.segments] == lengths
        assert ("18 rows are left out" if name == "pwm" else "gap in time") in " ".join(
            log.warnings
        )


@pytest.mark.parametrize("regular", [True, False])
def test_uneven_steps_are_resampled(tmp_path, regular):
    fine = motor(600, 0.9**0.5, 5 * (1 - 0.9**0.5), hold=24, noise=0.002)
    steps = np.resize([1, 2], 380) if regular else np.random.default_rng(0).integers(1, 3, 380)
    rows = np.cumsum(steps)
    uneven = {name: part[rows] for name, part in (fine | {"time": fine["time"] / 2}).items()}
    (client,) = identify([written(tmp_path / "run.csv", uneven)], *COLUMNS)["clients"]
    assert client["period"] == pytest.approx(0.02)
    assert "uneven steps" in client["warnings"][0]
    np.testing.assert_allclose([client["A"], client["B"]], [[[0.9]], [[0.5]]], atol=0.03)
    assert client["K"]


def test_files_with_the_same_columns_are_experiments(tmp_path):
    again = motor(seed=2)
    pairs = [
        (f"{k}_{n}.csv", only(n, of=c))
        for k, c in enumerate((GOOD, again))
        for n in ("pwm", "speed")
    ]
    for name, files in (("whole", [("a.csv", GOOD), ("b.csv", again)]), ("topics", pairs)):
        log = read_log(written(tmp_path / name, [*files, ("README.md", "Two runs.")]), *COLUMNS)
        assert [s[:, 0].tolist() for s, _ in log.segments] == [
            c["speed"].tolist() for c in (GOOD, again)
        ]
        assert "README.md" in log.warnings[0]
        assert "separate experiments" in log.warnings[1]


def test_experiments_come_to_the_longest_period(tmp_path):
    slow = motor(seed=2) | {"time": 2 * GOOD["time"]}
    (log,) = logs(tmp_path, [("a.csv", GOOD), ("b.csv", slow)]).values()
    assert log.period == pytest.approx(0.04)
    np.testing.assert_allclose(log.segments[0][0][:, 0], GOOD["speed"][::2], atol=1e-9)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ([("a", only("pwm")), ("b", only("speed")), ("c", only("speed"))], "'speed' is recorded 2"),
        ([("a", only("pwm")), ("b", only("speed") | {"time": GOOD["time"] + 9})], "one clock"),
        ([("a", only("pwm")), ("b", {"speed": GOOD["speed"], "x": GOOD["pwm"]})], "no time column"),
        ([("a", only("pwm")), ("b", only("pwm"))], "unknown column 'speed'"),
        ([("inner", [("a", GOOD)])], "holds no files"),
    ],
)
def test_files_that_cannot_be_joined_say_why(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        logs(tmp_path, files)


def test_one_plant_given_as_two_files_is_told_to_give_their_folder(tmp_path):
    folder = written(tmp_path / "topics", LAYOUTS["topics"])
    with pytest.raises(InputError, match=r"unknown column 'speed'.*give their folder"):
        identify(sorted(folder.iterdir()), *COLUMNS)


@pytest.mark.parametrize("order", ["rig", "time"])
@pytest.mark.parametrize("form", ["wide", "long"])
def test_a_column_tells_plants_apart(tmp_path, order, form):
    frame = stacked("rig", ("a", "b")).sort_values(order, kind="stable")
    frame = frame.melt(["rig", "time"]) if form == "long" else frame
    found = logs(tmp_path, frame.to_csv(index=False), plant_column="rig")
    assert list(found) == ["run/a", "run/b"]
    assert_is(found["run/a"], GOOD)
    assert_is(found["run/b"], OTHER)


def test_an_id_whose_times_overlap_is_taken_for_the_plant(tmp_path):
    text = stacked("id").to_csv(index=False)
    found = logs(tmp_path, text)
    assert_is(found["run/2"], OTHER)
    assert "tells 2 plants apart" in found["run/2"].warnings[0]
    assert "--plant-column" in logs(tmp_path, text, plant_column="none")["run"].warnings[0]
    assert list(logs(tmp_path, GOOD | {"id": np.arange(80) // 40})) == ["run"]
    with pytest.raises(InputError, match="unknown column 'rig'"):
        logs(tmp_path, text, plant_column="rig")


def test_plants_side_by_side(tmp_path):
    sides = {
        f"{s}_{n}": c[n] for s, c in (("left", GOOD), ("Right", OTHER)) for n in ("pwm", "speed")
    }
    content = only() | sides | {"target_speed": GOOD["pwm"]}
    found = logs(tmp_path, content, ["{plant}_speed"], ["{plant} PWM"])
    assert list(found) == ["run/left", "run/Right"]
    assert_is(found["run/left"], GOOD)
    assert_is(found["run/Right"], OTHER)
    with pytest.raises(InputError, match=r"under no text for \{plant\}.*Known: time, left_pwm"):
        logs(tmp_path, content, ["{plant}_speed"], ["{plant}_volts"])
    with pytest.raises(InputError, match=r"several plants \(left, Right\)"):
        read_log(tmp_path / "run", ["{plant}_speed"], ["{plant}_pwm"])


@pytest.mark.parametrize("time", [None, "time [ms]"])
def test_other_logs_show_the_unit_of_whole_times(tmp_path, time):
    millis = motor(seed=2) | {"time": 39_780 + 20 * np.arange(80)}
    paths = [written(tmp_path / name, part) for name, part in (("a.csv", GOOD), ("b.csv", millis))]
    run = identify(paths, *COLUMNS, time=time)
    assert partition(run) == {frozenset("ab")}
    assert [client["period"] for client in run["clients"]] == pytest.approx([0.02, 0.02])


def test_bad_logs_are_listed_only_on_request(tmp_path):
    dead = GOOD | {"time": 0 * GOOD["time"]}
    paths = [written(tmp_path / name, part) for name, part in (("a.csv", GOOD), ("b.csv", dead))]
    with pytest.raises(InputError, match=r"time never advances.*--skip-bad"):
        identify(paths, *COLUMNS)
    run = identify(paths, *COLUMNS, skip_bad=True)
    assert [client["name"] for client in run["clients"]] == ["a"]
    [skipped] = run["skipped"]
    assert skipped["file"] == str(paths[1])
    assert "time never advances" in skipped["cause"]
    with pytest.raises(InputError, match="no log can be read"):
        identify(paths[1:], *COLUMNS, skip_bad=True)
