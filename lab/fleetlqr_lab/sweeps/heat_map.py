"""Mean regret over a sweep's grid: rows for the first key, columns for the second, then panels."""

import io
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.figure import Figure

from fleetlqr.maths.arrays import Array
from fleetlqr.storage.atomic import write_atomically
from fleetlqr_lab.sweeps.grid import Label
from fleetlqr_lab.sweeps.outcome import SweepResult

_MAX_PANELS = 36
_MAX_TICKS = 24  # along a side; past it, cells lose their numbers and ticks are thinned
_LABEL_LENGTH = 32
_CELL_WIDTH, _CELL_HEIGHT, _CHARACTER = 0.8, 0.42, 0.085  # inches
_SLANTED: dict[str, Any] = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
_COLOURS = colormaps["viridis"].with_extremes(bad="0.88")


def write_heat_map(path: Path, result: SweepResult) -> None:
    image = io.BytesIO()
    draw(result).savefig(image, format="png", dpi=110, bbox_inches="tight")
    write_atomically(path, image.getvalue())


def draw(result: SweepResult) -> Figure:
    axes = [(key, _texts(labels)) for key, labels in result.axes.items()]
    rows, columns, *others = axes + [("", [""])] * (2 - len(axes))
    settings = itertools.product(*([f"{key} = {text}" for text in texts] for key, texts in others))
    titles = ["\n".join(lines) for lines in settings]
    regret = result.metrics["regret"].reshape(len(rows[1]), len(columns[1]), len(titles), -1)
    known = np.isfinite(regret)
    counts = known.sum(axis=-1)
    with np.errstate(invalid="ignore"):
        means = np.where(known, regret, 0).sum(axis=-1) / counts
    partial = (counts > 0) & (counts < len(result.seeds))
    scale = _scale(means[np.isfinite(means)])

    shown = titles[:_MAX_PANELS]
    seeds = len(result.seeds)
    heading = [f"Regret per honest client, mean of {seeds} seed{'s' * (seeds > 1)}"]
    if partial.any():
        heading.append("* some seeds gave no result")
    if len(shown) < len(titles):
        heading.append(f"the first {len(shown)} of {len(titles)} panels")
    figure, panels = _layout(rows[1], columns[1], shown)
    for index, (panel, title) in enumerate(zip(panels, shown, strict=True)):
        _paint(panel, means[..., index], partial[..., index], scale)
        _name_sides(panel, rows, columns)
        # Labels are the user's text: a dollar sign in one starts no formula.
        panel.set_title(title, fontsize=10, parse_math=False)
    figure.suptitle("\n".join(heading))
    if known.any():
        colours = ScalarMappable(scale, _COLOURS)
        figure.colorbar(colours, ax=panels, label="regret (lower is better)", fraction=0.08)
    return figure


def _texts(labels: Sequence[Label]) -> list[str]:
    """Long labels are cut, and numbered so that they still differ."""
    texts = [f"{label:.10g}" if isinstance(label, float) else str(label) for label in labels]
    return [
        text if len(text) <= _LABEL_LENGTH else f"#{place} {text[: _LABEL_LENGTH - 4]}…"
        for place, text in enumerate(texts, 1)
    ]


def _scale(values: Array) -> Normalize:
    """Logarithmic where one broken defence would give all the others the same colour."""
    if not values.size:
        return Normalize(0, 1)
    low, high = float(values.min()), float(values.max())
    if low == high:
        return Normalize(low - abs(low) / 10 - 1, high + abs(high) / 10 + 1)
    least = max(float(np.abs(values).min()), 1e-3)
    if high < 20 * least:
        return Normalize(low, high)
    return LogNorm(low, high) if low > 0 else SymLogNorm(least, vmin=low, vmax=high)


def _layout(rows: list[str], columns: list[str], titles: list[str]) -> tuple[Figure, list[Axes]]:
    across = len(titles) if len(titles) <= 3 else math.ceil(math.sqrt(len(titles)))
    down = math.ceil(len(titles) / across)
    title_width = _CHARACTER * _longest("\n".join(titles).split("\n"))
    width = max(_CELL_WIDTH * min(len(columns), _MAX_TICKS), title_width, 1.8)
    width += _CHARACTER * _longest(rows) + 0.6
    height = max(_CELL_HEIGHT * min(len(rows), _MAX_TICKS), 1.8)
    height += 0.9 + 0.2 * titles[0].count("\n") + _CHARACTER * _longest(columns) / 2
    figure = Figure(figsize=(across * width + 1.4, down * height + 0.6), layout="constrained")
    places = figure.add_gridspec(down, across)
    return figure, [figure.add_subplot(places[index]) for index in range(len(titles))]


def _longest(texts: list[str]) -> int:
    return max(map(len, texts))


def _paint(panel: Axes, means: Array, partial: Array, scale: Normalize) -> None:
    panel.imshow(means, cmap=_COLOURS, norm=scale, aspect="auto", interpolation="nearest")
    if max(means.shape) > _MAX_TICKS:
        return
    for (row, column), mean in np.ndenumerate(means):
        if math.isnan(mean):
            text, dark = "no result", False
        else:
            text = f"{mean:,.0f}" if 100 <= abs(mean) < 1e6 else f"{mean:.3g}"
            text, dark = text + "*" * int(partial[row, column]), scale(float(mean)) < 0.55
        colour = "white" if dark else "black"
        panel.text(column, row, text, color=colour, ha="center", va="center", fontsize=9)


def _name_sides(panel: Axes, rows: tuple[str, list[str]], columns: tuple[str, list[str]]) -> None:
    for side, (key, texts) in ((panel.yaxis, rows), (panel.xaxis, columns)):
        places = range(0, len(texts), math.ceil(len(texts) / _MAX_TICKS))
        slanted = side is panel.xaxis and _longest(texts) * _CHARACTER > _CELL_WIDTH
        style = _SLANTED if slanted else {}
        side.set_ticks(places, [texts[place] for place in places], parse_math=False, **style)
        side.set_label_text(key)
    panel.tick_params(length=0)
