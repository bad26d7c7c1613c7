"""Generated logs of plants whose dynamics are known."""

from pathlib import Path

import numpy as np
import pytest

from fleetlqr_client.logs import Log


def random_plant(rng, states, inputs):
    A = rng.standard_normal((states, states))
    A *= rng.uniform(0.5, 0.95) / np.abs(np.linalg.eigvals(A)).max()
    return np.hstack([A, rng.standard_normal((states, inputs))])


def record(rng, model, rows=200, *, noise=0.1, inputs=None):
    """States and inputs about an equilibrium of the log's own, far from zero."""
    size = len(model)
    u = rng.standard_normal((rows, model.shape[1] - size)) if inputs is None else inputs
    pushes = u @ model[:, size:].T + noise * rng.standard_normal((rows, size))
    x = np.zeros((rows, size))
    for step in range(rows - 1):
        x[step + 1] = model[:, :size] @ x[step] + pushes[step]
    return x + rng.uniform(-50, 50, size), u + rng.uniform(-50, 50, u.shape[1])


def as_log(name, *segments, period=0.1):
    states, inputs = (part.shape[1] for part in segments[0])
    names = [f"x{n}" for n in range(states)], [f"u{n}" for n in range(inputs)]
    return Log(name, Path(f"{name}.csv"), *names, list(segments), period, [])


def save(path, states, inputs):
    log = as_log(path.stem, (states, inputs))
    header = ",".join(["time", *log.state_names, *log.input_names])
    path.parent.mkdir(exist_ok=True)
    table = np.column_stack([0.1 * np.arange(len(states)), states, inputs])
    np.savetxt(path, table, "%.10g", ",", header=header, comments="")
    return path


def partition(run):
    """The clusters, as sets of names."""
    groups = {}
    for client in run["clients"]:
        groups.setdefault(client["cluster"], set()).add(client["name"])
    return {frozenset(group) for group in groups.values()}


def motor(rows=80, A=0.9, B=0.5, *, seed=0, delay=0, hold=4, noise=0.01):
    """Columns for speed' = A speed + B pwm, every 0.02 s, under an input that switches."""
    rng = np.random.default_rng(seed)
    pwm, speed = rng.choice([-1.0, 1.0], rows).repeat(hold)[:rows], np.zeros(rows)
    for t in range(rows - 1):
        speed[t + 1] = A * speed[t] + B * pwm[t - delay] * (t >= delay) + noise * rng.normal()
    return {"time": (0.02 * np.arange(rows)).round(2), "pwm": pwm, "speed": speed.round(4)}


def as_records(columns):
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def as_lines(columns, form):
    return "".join(form.format(**record) + "\n" for record in as_records(columns))


def as_csv(columns):
    return ",".join(columns) + "\n" + as_lines(columns, ",".join(f"{{{n}}}" for n in columns))


def written(path, content):
    """Text, bytes, columns as CSV, or a folder from a list of names and contents."""
    path.parent.mkdir(exist_ok=True)
    if isinstance(content, list):
        for name, part in content:
            written(path / name, part)
    else:
        content = as_csv(content) if isinstance(content, dict) else content
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_is(log, columns, period=0.02):
    [(states, inputs)] = log.segments
    np.testing.assert_allclose(states[:, 0], columns["speed"], atol=1e-6)
    np.testing.assert_allclose(inputs[:, 0], columns["pwm"], atol=1e-6)
    assert log.period == (pytest.approx(period, rel=1e-4) if period else None)
