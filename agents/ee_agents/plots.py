"""The plots of training and of comparisons."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ee_agents.scores import Row
from ee_baselines.figures import BLACK, BLUE, NAMES, as_text, axis_label, new_figure
from ee_baselines.policies import BASELINES
from ee_gym.scenario import Scenario

if TYPE_CHECKING:
    from ee_agents.runs import Record

MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")


def draw_learning_curve(record: "Record", scenario: Scenario) -> Figure:
    figure, ((panel,),) = new_figure(1, 1, (6.4, 4.0))
    steps, rewards = np.array(record.curve).T
    panel.plot(steps / 1e3, rewards, color=BLUE, marker="o", markersize=3, label=record.algorithm)
    for (name, reward), linestyle in zip(record.baselines.items(), (":", "--", "-."), strict=False):
        panel.axhline(reward, color=BLACK, linestyle=linestyle, linewidth=1.2, label=name)
    label = "Reward per frame" if scenario.has_traffic else axis_label(scenario.objective)
    panel.set(xlabel="Training frames (thousands)", ylabel=label, title="Learning curve, on validation drops")
    panel.legend(loc="best")
    return figure


def draw_scores(rows: list[Row], settings: dict[str, Any]) -> Figure:
    objective = settings["scenario"]["objective"]
    has_gap = rows[0]["gap_closed_percent"] is not None
    figure, ((value, score),) = new_figure(1, 2, (4.8, 1.5 + 0.36 * len(rows)), sharey=True)
    _draw_bars(value, rows, "reward", "{:.3f}", axis_label(objective), with_intervals=False)
    if has_gap:
        _draw_bars(
            score, rows, "gap_closed_percent", "{:.0f}", "Gap closed, from the constant to the optimum (%)"
        )
    else:
        _draw_lead(score, rows, settings)
    figure.suptitle(f"{NAMES[objective]} on {settings['drops']} evaluation drops, with paired 95% intervals")
    return figure


def draw_trade_off(rows: list[Row], settings: dict[str, Any]) -> Figure:
    figure, ((trade_off, score),) = new_figure(1, 2, (5.2, max(4.0, 1.5 + 0.36 * len(rows))))
    for row, marker in zip(rows, itertools.cycle(MARKERS)):
        if row["mean_delay_s"] is not None:
            point = (row["mean_delay_s"] * 1e3, row["consumed_power_w"])
            trade_off.scatter(*point, marker=marker, s=70, color=_colour(row), alpha=0.75)
    # Given outright, since Matplotlib would leave out a label that starts with an underscore.
    names = [as_text(row["policy"]) for row in rows if row["mean_delay_s"] is not None]
    trade_off.legend(trade_off.collections, names, loc="best")
    trade_off.set(xlabel="Mean delay (ms)", ylabel="Mean consumed power (W)", title="Energy against delay")
    trade_off.set(xlim=(0, None), ylim=(0, None))
    _draw_lead(score, rows, settings)
    figure.suptitle(f"Traffic on {settings['drops']} evaluation drops, with paired 95% intervals")
    return figure


def _draw_lead(panel: Axes, rows: list[Row], settings: dict[str, Any]) -> None:
    _draw_bars(
        panel,
        rows,
        "percent_above_strongest",
        "{:+.2f}",
        f"Reward above {settings['strongest_baseline']} (%)",
    )


def _draw_bars(
    panel: Axes, rows: list[Row], key: str, form: str, label: str, with_intervals: bool = True
) -> None:
    """One bar for each policy. One far below the rest is cut short; its label gives its value."""
    values = np.array([row[key] or 0 for row in rows])
    errors = np.array([row[f"{key}_interval"] or 0 for row in rows]) * with_intervals
    top = max((values + errors).max(), 0)
    reach = max(top, 4 * np.abs(values[values != 0]).min(initial=top or 1), 1e-9)
    shown = np.maximum(values, -reach / 2 if top > 50 else -3 * reach)
    errors[shown > values] = 0
    places = np.arange(len(rows))
    bars = panel.barh(
        places, shown, xerr=errors if errors.any() else None, color=list(map(_colour, rows)), height=0.65
    )
    for bar, value, end, error in zip(bars, values, shown, errors, strict=True):
        bar.set_hatch("//" if end > value else "")
        place = (max(end + error, 0), bar.get_center()[1])
        panel.annotate(form.format(value), place, xytext=(4, 0), textcoords="offset points", va="center")
    low = min((shown - errors).min(), 0)
    panel.set(xlabel=label, xlim=(1.05 * low, top + 0.2 * (top - low or 1)))
    panel.set_yticks(places, [as_text(row["policy"]) for row in rows])
    panel.grid(False, axis="y")


def _colour(row: Row) -> str:
    """Baselines are grey, the optimum dark, and agents blue."""
    return (
        BLACK
        if row["policy"] in ("global", "informed_global")
        else "0.65"
        if row["policy"] in BASELINES
        else BLUE
    )
