"""The pieces of a report's plot."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ee_baselines.experiments.figures import BLACK, BLUE, as_text
from ee_baselines.policies.catalog import BASELINES
from ee_gym.support.files import Row


def draw_lead(panel: Axes, rows: list[Row], settings: dict[str, Any]) -> None:
    draw_bars(
        panel,
        rows,
        "percent_above_strongest",
        "{:+.2f}",
        f"Reward above {settings['strongest_baseline']} (%)",
    )


def draw_bars(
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
        places, shown, xerr=errors if errors.any() else None, color=list(map(colour_of, rows)), height=0.65
    )
    for bar, value, end, error in zip(bars, values, shown, errors, strict=True):
        bar.set_hatch("//" if end > value else "")
        place = (max(end + error, 0), bar.get_center()[1])
        panel.annotate(form.format(value), place, xytext=(4, 0), textcoords="offset points", va="center")
    low = min((shown - errors).min(), 0)
    panel.set(xlabel=label, xlim=(1.05 * low, top + 0.2 * (top - low or 1)))
    panel.set_yticks(places, [as_text(row["policy"]) for row in rows])
    panel.grid(False, axis="y")


def colour_of(row: Row) -> str:
    """Baselines are grey, the optimum dark, and agents blue."""
    return (
        BLACK
        if row["policy"] in ("global", "informed_global")
        else "0.65"
        if row["policy"] in BASELINES
        else BLUE
    )
