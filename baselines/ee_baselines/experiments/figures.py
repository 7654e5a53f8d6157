"""What all plots share: one look for each strategy, legible in grey, and atomic saving."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from ee_gym.support.storage import atomic_write

# The Okabe-Ito colours, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN = "#0072B2", "#D55E00", "#009E73"
PURPLE, ORANGE, BLACK = "#CC79A7", "#E69F00", "#222222"
PALETTE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, "#56B4E9", "#882255", "#999933", "#332288", "#8C510A")
"""The colours of curves, in order: Okabe and Ito's without black and yellow, and then four darker ones."""

STYLES: dict[str, dict[str, Any]] = {
    "gee": {"label": "GEE-opt", "color": BLUE, "marker": "o", "linestyle": "-"},
    "sum_ee": {"label": "Sum-EE-opt", "color": VERMILION, "marker": "s", "linestyle": "--"},
    "prod_ee": {"label": "Prod-EE-opt", "color": GREEN, "marker": "^", "linestyle": "-."},
    "sum_rate": {
        "label": "sum-rate-opt",
        "color": PURPLE,
        "marker": "D",
        "linestyle": (0, (5, 1, 1, 1, 1, 1)),
    },
    "max_power": {"label": "maximum power", "color": BLACK, "marker": "x", "linestyle": ":"},
}
SHADES: tuple[dict[str, Any], ...] = (
    {"linestyle": "-", "fillstyle": "full"},
    {"linestyle": "--", "fillstyle": "left", "markerfacecoloralt": "white"},
    {"linestyle": ":", "markerfacecolor": "white"},
)
"""These styles tell apart several curves of one strategy, which keep its colour and marker."""

NAMES = {"gee": "GEE", "sum_ee": "Sum-EE", "prod_ee": "Prod-EE", "sum_rate": "Sum rate"}


def distinct_colours(count: int) -> list[str]:
    """Return `count` colours: the palette's if they suffice, and else evenly spaced along a colour map."""
    if count <= len(PALETTE):
        return list(PALETTE[:count])
    return [to_hex(colormaps["turbo"](place)) for place in np.linspace(0, 1, count)]


def unit_of(objective: str) -> str:
    return "Mbit/s" if objective == "sum_rate" else "Mbit/J"


def axis_label(objective: str) -> str:
    return f"{NAMES[objective]} ({unit_of(objective)})"


def as_text(name: str) -> str:
    """Escape a user's name for something, so that Matplotlib does not read it as mathtext."""
    return name.replace("$", r"\$")


def new_figure(
    rows: int, columns: int, size: tuple[float, float] = (4.4, 3.4), **sharing: Any
) -> tuple[Figure, Any]:
    """Make a figure with a (rows, columns) array of axes, each of `size` in inches. It opens no window."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for panel in axes.flat:
        panel.grid(color="0.9")
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=130)
