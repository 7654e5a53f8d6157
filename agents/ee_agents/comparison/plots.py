"""The pieces of a report's plot."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from ee_agents.comparison.scores import margins_in
from ee_agents.comparison.tables import FLOORS, Column
from ee_baselines.by_name import BASELINES
from ee_baselines.experiments.figures import BLACK, BLUE, as_text, distinct_colours, new_figure
from ee_baselines.studies.measuring import P_MAX_LABEL, P_OUT_LABEL
from ee_gym.support.checks import Floats
from ee_gym.support.settings import UNITS, unit_ending
from ee_gym.support.storage import Row

MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
RATE_DECADES = 3
"""The plot of user rates spans this many decades below the highest rate."""
UPPER_BOUNDS = ("global", "informed_global", "hindsight", "upper bound")
SETTING_LABELS = {
    "p_max_dbm": P_MAX_LABEL,
    "p_out_dbm": P_OUT_LABEL,
    "min_rate_bps": "Minimum rate (bit/s)",
    "n_cells": "Cells",
    "n_subcarriers": "Subcarriers",
}


def drops_played(settings: dict[str, Any]) -> str:
    """Describe the drops for a title. The reports of earlier releases record no part."""
    return f"{settings['drops']} {settings.get('part', 'evaluation')} drops"


def report_figure(
    rows: list[Row], settings: dict[str, Any], n_panels: int, size: tuple[float, float], sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    """Make a report's figure, and return its `n_panels` empty panels. The user's measures follow them."""
    names = settings.get("measures", ())
    figure, (axes,) = new_figure(1, n_panels + len(names), size, sharey=sharey)
    for panel, name in zip(axes[n_panels:], names, strict=True):
        label = f"{as_text(name)} (unpaired intervals)"
        draw_bars(panel, rows, name, "{:.4g}", label, cuts_outliers=False)
        panel.ticklabel_format(axis="x", scilimits=(-3, 4))  # Long labels would overlap.
    return figure, list(axes[:n_panels])


def draw_margins(panel: Axes, rows: list[Row], settings: dict[str, Any]) -> None:
    """Draw each policy's margin in reward over the baseline to beat."""
    name = next(iter(margins_in(rows[0])), None)
    label = f"Reward above {name or settings['strongest_baseline']} (%)"
    draw_bars(panel, rows, f"percent_above_{name or 'strongest'}", "{:+.2f}", label)


def fitted_form(rows: list[Row], key: str, digits: int = 3, sign: str = "") -> str:
    """Return the format of the bars' labels, with more than `digits` decimals if all figures are small."""
    return f"{{:{sign}{Column(key, '', 1, digits).fitted_to(rows).form}}}"


def draw_bars(
    panel: Axes,
    rows: list[Row],
    key: str,
    form: str,
    label: str,
    with_intervals: bool = True,
    cuts_outliers: bool = True,
) -> None:
    """Draw a bar for each policy. A bar far below the rest is cut short, and its label gives its value."""
    values = np.array([row[key] or 0 for row in rows])
    errors = np.array([(row.get(f"{key}_interval") or 0) if with_intervals else 0 for row in rows])
    top = max((values + errors).max(), 0)
    scale = max(top, 4 * np.abs(values[values != 0]).min(initial=top or 1), 1e-9)
    floor = FLOORS.get(key, -max(scale / 2, 100) if top > 50 else -3 * scale)
    shown = np.maximum(values, floor) if cuts_outliers else values
    errors[shown > values] = 0
    positions = np.arange(len(rows))
    bars = panel.barh(
        positions, shown, xerr=errors if errors.any() else None, color=list(map(colour_of, rows)), height=0.65
    )
    for bar, value, end, error in zip(bars, values, shown, errors, strict=True):
        bar.set_hatch("//" if end > value else "")
        anchor = (max(end + error, 0), bar.get_center()[1])
        text = f"below {FLOORS[key]}" if value < FLOORS.get(key, -np.inf) else form.format(value)
        backing = {"color": "white", "pad": 1}  # A line that crosses the panel passes behind the label.
        panel.annotate(text, anchor, xytext=(4, 0), textcoords="offset points", va="center", bbox=backing)
    low = min((shown - errors).min(), 0)
    panel.set(xlabel=label, xlim=(1.05 * low, top + 0.2 * (top - low or 1)))
    panel.set_yticks(positions, [as_text(row["policy"]) for row in rows])
    panel.grid(False, axis="y")


def colour_of(row: Row) -> str:
    """Baselines are grey, the optimum dark, and agents blue."""
    return BLACK if row["policy"] in UPPER_BOUNDS else "0.65" if row["policy"] in BASELINES else BLUE


def curve_styles(policies: list[str]) -> dict[str, dict[str, Any]]:
    """The references are black and grey lines, and every other policy has its own colour, and a marker."""
    references: dict[str, dict[str, Any]] = {name: {"color": BLACK} for name in UPPER_BOUNDS}
    references |= {
        "paper": {"color": "0.35", "linestyle": "--"},
        "constant": {"color": "0.5", "linestyle": ":"},
    }
    others = [name for name in policies if name not in references]
    styles = references | {
        name: {"color": colour, "marker": marker, "markersize": 5}
        for name, colour, marker in zip(others, distinct_colours(len(others)), itertools.cycle(MARKERS))
    }
    return {name: styles[name] for name in policies}


def draw_curve(
    panel: Axes, positions: Floats, rows: list[Row], column: Column, style: dict[str, Any]
) -> None:
    """Draw one policy's line, in a band of its 95% interval. A row without the value leaves a gap."""
    order = positions.argsort()
    value, interval = _with_interval(rows, column)[:, order]
    panel.plot(positions[order], value, label="policy", **style)
    panel.fill_between(
        positions[order], value - interval, value + interval, color=style["color"], alpha=0.15, linewidth=0
    )


def draw_points(
    panel: Axes, positions: Floats, rows: list[Row], column: Column, style: dict[str, Any]
) -> None:
    """Draw one policy's points with their 95% intervals, for a setting whose values have no order."""
    marker = {"-": "*", "--": "x", ":": "+"}[style.get("linestyle", "-")]
    style = {"marker": marker} | style | {"linestyle": "none"}
    panel.errorbar(positions, *_with_interval(rows, column), label="policy", elinewidth=1, **style)


def _with_interval(rows: list[Row], column: Column) -> Floats:
    """Return the column's values and half-widths in its unit, of shape (2, rows)."""
    keys = column.key, f"{column.key}_interval"
    return np.array([[row.get(key) for row in rows] for key in keys], float) / column.unit


def draw_user_rates(rates_bps: dict[str, Floats]) -> Figure:
    """Draw each policy's CDF on a logarithmic axis, since the starved users matter most."""
    figure, ((panel,),) = new_figure(1, 1, (7.6, max(4.2, 0.5 + 0.22 * len(rates_bps))))
    highest = max(float(rates.max()) for rates in rates_bps.values()) / 1e6 or 1.0
    grid = np.geomspace(highest / 10**RATE_DECADES, 1.1 * highest, 301)
    for index, (policy, style) in enumerate(curve_styles(list(rates_bps)).items()):
        ordered = np.sort(rates_bps[policy], axis=None) / 1e6
        shares = ordered.searchsorted(grid, side="right") / len(ordered)
        panel.plot(grid, shares, markevery=(7 * index % 30, 30), clip_on=False, **style)
    names = map(as_text, rates_bps)
    figure.legend(panel.lines, names, loc="outside right upper", handlelength=3, frameon=False)
    panel.set(xscale="log", xlim=(grid[0], grid[-1]), ylim=(0, 1))
    panel.set(xlabel="A user's mean rate in a drop (Mbit/s, log scale)", ylabel="Share of users below it")
    panel.xaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_formatter(NullFormatter())
    return figure


def setting_label(name: str) -> str:
    """Return an axis label for a setting, with the unit that its name ends in."""
    ending = unit_ending(name)
    words = name.removesuffix(ending).replace("_", " ").capitalize()
    return SETTING_LABELS.get(name, f"{words} ({next(iter(UNITS[ending]))})" if ending else words)
