"""`fleetlqr export`: the code that it writes is compiled, and closes the loop."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from fleetlqr.errors import InputError
from fleetlqr_cli.commands.export import export
from fleetlqr_lab.export import exported
from support.docs import shell_examples
from support.laws import random_law
from support.runs import ROOT

RELEASED = ROOT / "tests/stored/format-1"
FLAGS = "-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"
STEPS, SPOILT = 40, 20
HOSTILE = [
    "*/ int broken = ; /* /*/",
    "??/\n???/",
    "a\\\nraise SystemExit\r\\",
    "\"\"\" ''' {{ 7*7 }}",
    "coding: rot13 机°\u202e\udc80\0",
]
LOOP = """
#include <math.h>
#include <stdio.h>
#include "law.h"
#include "law.h"
int main(void) {
    enum { N = FLEETLQR_STATES, M = FLEETLQR_INPUTS, K = FLEETLQR_DISTURBANCES };
    FLEETLQR_REAL y[N], r[N], d[K + 1], u[M];
    double x[N] = {0};
    fleetlqr_law law;
    fleetlqr_init(&law);
    for (int t = 0; t < STEPS; t++) {
        for (int i = 0; i < N; i++) {
            y[i] = t == SPOILT ? NAN : x[i];
            r[i] = t / 5 % 3 + i;
        }
        for (int i = 0; i <= K; i++) d[i] = (t + i) % 4;
        fleetlqr_step(&law, y, r, DISTURBANCE u);
        for (int i = 0; i < N; i++) x[i] = 0.8 * x[i] + 0.3 * u[i % M] + 0.1 * d[0];
        for (int j = 0; j < M; j++) printf("%.17g ", (double)u[j]);
    }
    return 0;
}
"""
needs_gcc = pytest.mark.skipif(shutil.which("gcc") is None, reason="needs gcc")


def store(folder, *clients):
    document = {"format": 1, "scenario": {"identify": {}}, "runs": [{"clients": clients}]}
    (folder / "summary.json").write_text(json.dumps(document))
    return folder


def built(folder, source, *flags):
    (folder / "main.c").write_text(source)
    subprocess.run(["gcc", *FLAGS, *flags, "main.c", "-o", "main"], cwd=folder, check=True)
    return np.array(subprocess.check_output([folder / "main"]).split(), dtype=float)


def python_law(folder, plant=None):
    module = {}
    exec(compile(exported(folder, plant, "python", "unused").encode(), "law.py", "exec"), module)
    return module["Law"]()


def by_definition(law):
    """The formula of docs/reference/export.md, on the JSON form, with the whole past kept."""
    ys, ds, us = [], [], []

    def step(y, r, d=()):
        ys.append(np.subtract(y, law["operating_state"]))
        ds.append(np.subtract(d, law["operating_disturbance"]))
        t, u = len(us), law["setpoint_gain"] @ np.subtract(r, law["operating_state"])
        for key, past in (("measured_gain", ys), ("disturbance_gain", ds)):
            u += sum(gain @ past[max(t - i, 0)] for i, gain in enumerate(law[key]))
        u += sum(gain @ us[t - 1 - i] for i, gain in enumerate(law["input_gain"][:t]))
        u = np.clip(law["operating_input"] + np.nan_to_num(u), *law["input_limits"])
        us.append(u - law["operating_input"])
        return u

    return step


def closed_loop(step, n, m, k):
    """As LOOP."""
    x, played = np.zeros(n), []
    for t in range(STEPS):
        d = (t + np.arange(k + 1)) % 4
        y = x * np.nan if t == SPOILT else x
        played.append(np.array(step(y, t // 5 % 3 + np.arange(n), *[d[:k]] * (k > 0))))
        x = 0.8 * x + 0.3 * played[-1][np.arange(n) % m] + 0.1 * d[0]
    return np.array(played)


@needs_gcc
@pytest.mark.parametrize("sizes", [(1, 1, 0, 0), (2, 1, 0, 3), (1, 2, 1, 0), (3, 2, 2, 4)])
def test_every_form_closes_the_loop_alike(tmp_path, sizes):
    n, m, k, _ = sizes
    store(tmp_path, {"name": "motor", "law": random_law(*sizes)})
    law = json.loads(exported(tmp_path, None, "json", "unused"))
    assert (law["version"], law["period"], law["plant"]) == (1, 0.05, "motor")
    expected = closed_loop(by_definition(law), n, m, k)
    assert 0 < np.isin(expected, law["input_limits"]).mean() < 0.7
    np.testing.assert_allclose(expected[SPOILT], law["operating_input"])
    np.testing.assert_allclose(closed_loop(python_law(tmp_path).step, n, m, k), expected, 0, 1e-12)
    export(tmp_path, "c", out=tmp_path / "law.h")
    defined = f"-DSTEPS={STEPS}", f"-DSPOILT={SPOILT}", f"-DDISTURBANCE={'d,' * (k > 0)}"
    for flags, tolerance in (((), 1e-12), (("-DFLEETLQR_REAL=float", "-O2"), 1e-5)):
        played = built(tmp_path, LOOP, *defined, *flags)
        np.testing.assert_allclose(played, expected.ravel(), 0, tolerance)


@needs_gcc
def test_names_stay_text_and_laws_share_a_program(tmp_path):
    source, calls, expected = "#include <stdio.h>\n#define P1_REAL float\n", "", []
    for number, name in enumerate(HOSTILE):
        law = random_law(1, 1, 1, number) | {"period": None}
        law |= {key: [name] for key in ("states", "inputs", "disturbances")}
        store(tmp_path, {"name": name, "file": name, "law": law})
        source += exported(tmp_path, name, "c", f"p{number}") + "\n"
        calls += f"""{{ p{number}_law law; P{number}_REAL one = 1, u; p{number}_init(&law);
            p{number}_step(&law, &one, &one, &one, &u); printf("%.9g ", (double)u); }}"""
        expected += python_law(tmp_path).step([1], [1], [1])
    assert source.isascii() and source.count("Nothing supervises") == len(HOSTILE)
    assert built(tmp_path, f"{source}int main(void) {{ {calls} }}\n") == pytest.approx(expected)


def test_a_released_gain_is_exported_with_a_warning(monkeypatch, capsys):
    warnings, folder = [], RELEASED / "identify"
    monkeypatch.setattr("logging.Logger.warning", lambda _, text, part: warnings.append(part))
    export(folder, "c", "motor-a")
    assert "again is advised" in warnings[0] and "An earlier release" in capsys.readouterr().out
    client = json.loads((folder / "summary.json").read_text())["runs"][0]["clients"][0]
    A, B, K, rest, usual = (
        np.array(client[key]) for key in ("A", "B", "K", "operating_state", "operating_input")
    )
    law, s = python_law(folder, "motor-a"), np.array([1.0, -2, 1, -2, 0])
    for _ in range(10):
        assert law.step((rest + s)[:2], rest[:2]) == pytest.approx(usual + K @ s)
        s = (A + B @ K) @ s
    target = np.linalg.solve(np.eye(5) - A, B[:, 0])
    for _ in range(100):
        s = A @ s + B @ (law.step((rest + s)[:2], (rest + target)[:2]) - usual)
    assert s == pytest.approx(target)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"plant": None}, "--plant must name one plant of .*: 'good', 'bad'$"),
        ({"plant": "god"}, "'good', 'bad'; found 'god'"),
        ({"plant": "bad"}, "'bad' has no gain: its input is constant"),
        ({"to": "rust"}, "c, python or json"),
        *(({"prefix": p}, "C identifier") for p in ("", "1a", "a-b", "é", "a\n")),
        ({"out": Path("summary.json")}, "another --out"),
        ({"out": Path()}, "another --out"),
        ({"folder": RELEASED}, "safe only under their supervisor"),
        ({"folder": RELEASED / "controllers"}, "safe only under their supervisor"),
        ({"folder": Path("nowhere")}, "there is no"),
    ],
)
def test_what_cannot_be_exported_is_refused(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    bad = {"name": "bad", "law": None, "K": [[1]], "no_gain": "its input is constant"}
    store(tmp_path, {"name": "good", "law": random_law(1, 1, 0, 0)}, bad)
    with pytest.raises(InputError, match=message):
        export(**{"folder": tmp_path, "to": "c", "plant": "good"} | arguments)


def test_a_simulated_fleet_is_refused_too(tmp_path):
    shutil.copy(RELEASED / "summary.json", tmp_path)
    with pytest.raises(InputError, match="supervisor"):
        export(tmp_path, "c")


@pytest.mark.parametrize("released", [False, True])
def test_any_damaged_field_is_one_clear_error(tmp_path, released):
    old = json.loads((RELEASED / "identify/summary.json").read_text())["runs"][0]["clients"][0]
    whole = old if released else random_law(1, 1, 1, 1)
    needed = ["A", "B", "K", "state", "input", "operating_state", "operating_input", "period"]
    wrongs = -1, "1); evil(", [], [[1], [1, 2]], [1e300], [10**400], [[[np.nan]]], [True], {}
    for key in needed if released else whole:
        for wrong in wrongs:
            spoilt = whole | {key: wrong}
            store(tmp_path, spoilt if released else {"name": "motor", "law": spoilt})
            with pytest.raises(InputError, match=r"summary\.json is damaged: [^\n]*\Z"):
                export(tmp_path, "c")


@needs_gcc
@pytest.mark.slow
def test_five_commands_lead_from_a_csv_to_a_motor_at_its_setpoint(tmp_path):
    script = shell_examples()["log-to-c.md"]
    assert len(script.splitlines()) == 5
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = subprocess.check_output(["bash", "-euc", script], cwd=tmp_path, env=env, text=True)
    errors = [float(r) - float(y) for y, r in re.findall(r"speed (\S+) of (\S+),", printed)]
    assert errors[0] == pytest.approx(1, abs=0.02)
    assert max(map(abs, errors[8:])) < 0.1
