"""Reports on minimum rates: efficiency, shortfall, and the share of the gap to the upper bound."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ee_agents.comparison.by_task.scoring import Scoring
from ee_agents.comparison.plots import draw_bars, drops_played, fitted_form, report_figure
from ee_agents.comparison.scores import References, gap_closed, with_interval
from ee_agents.comparison.tables import Column
from ee_baselines.experiments.chunks import Arrays
from ee_baselines.experiments.intervals import mean_interval
from ee_gym.scenario import Scenario
from ee_gym.support.storage import Row
from ee_gym.tasks.min_rates.task import min_rates_of

WELL_SHORT = 0.05
"""A user counts as well short if it misses its minimum rate by more than this fraction."""
MEASURE_COLUMNS = (
    Column("bits_per_joule", "efficiency\nMbit/J", 1e6, 3),
    Column("users_short_percent", "% of users\nshort", 1, 1),
    Column("users_well_short_percent", "% over\n5% short", 1, 1),
    Column("mean_shortfall_percent", "their mean\nshortfall %", 1, 1),
)
SCORE_COLUMNS = (
    Column("score", "score\nMbit", 1, 2),
    Column("score_above_deficit", "Mbit above\ndeficit", 1, 2),
    Column("score_above_planner", "Mbit above\nplanner", 1, 2),
    Column("gap_closed_percent", "% of gap\nclosed", 1, 1),
)


def _scores(scenario: Scenario, result: Arrays, references: References) -> Row:
    required_bps = np.full(len(scenario.serving), min_rates_of(scenario.task, "this report").min_rate_bps)
    shortfall_bps, frames = np.maximum(required_bps - result["user_rate"], 0), scenario.episode_frames
    shortfall = np.divide(
        shortfall_bps, required_bps, out=np.zeros_like(shortfall_bps), where=required_bps > 0
    )
    is_short = shortfall > 1e-6

    bound = references.upper_bound
    row: Row = {
        "bits_per_joule": float(result["sum_rate"].sum() / result["consumed_power_w"].sum()),
        "users_short_percent": 100 * float(is_short.mean()),
        "users_well_short_percent": 100 * float(np.mean(shortfall > WELL_SHORT)),
        "mean_shortfall_percent": 100 * float(shortfall[is_short].mean()) if is_short.any() else 0.0,
        "score": frames * float(result["reward"].mean()),
        "score_bound": frames * float(bound.mean()) if bound.any() else None,
    }
    for baseline in references.margins:
        margin = frames * (result["reward"] - references.rewards[baseline])
        row |= with_interval(f"score_above_{baseline}", float(margin.mean()), mean_interval(margin))
    closed = gap_closed(result["reward"], references.strongest, bound)
    return row | with_interval("gap_closed_percent", *closed)


def _caveats(scenario: Scenario) -> list[str]:
    task = min_rates_of(scenario.task, "this report")
    if task.shortfall_price >= 1 or not np.any(task.min_rate_bps):
        return []
    ignores = "all but ignores" if task.shortfall_price > 0 else "ignores"
    return [
        f"With shortfall_price={task.shortfall_price:g} the score {ignores} "
        "the minimum rates, and so do deficit, planner and the upper bound. Keep that env for training "
        "a constrained learner, and compare on one with the default shortfall_price."
    ]


def _draw(rows: list[Row], settings: dict[str, Any]) -> Figure:
    figure, axes = report_figure(rows, settings, 3, (3.9, 1.5 + 0.36 * len(rows)), sharey=True)
    shown = [row | {"efficiency": row["bits_per_joule"] / 1e6} for row in rows]
    draw_bars(axes[0], shown, "efficiency", fitted_form(shown, "efficiency"), "Efficiency (Mbit/J)")
    draw_bars(axes[1], rows, "users_well_short_percent", "{:.1f}", "Users over 5% short (%)")
    baseline = "planner" if "score_above_planner" in rows[0] else "deficit"  # Older reports lack the planner.
    key, first = f"score_above_{baseline}", rows[0]
    if first["score_bound"] is not None:
        rows = [*rows, {"policy": "upper bound", key: first["score_bound"] - first["score"] + first[key]}]
    draw_bars(axes[2], rows, key, fitted_form(rows, key, 2, sign="+"), f"Score above {baseline} (Mbit)")
    figure.suptitle(f"Minimum rates on {drops_played(settings)}, with paired 95% intervals")
    return figure


MIN_RATES = Scoring(
    subject=lambda settings: "Minimum rates",
    scores=_scores,
    measure_columns=MEASURE_COLUMNS,
    score_columns=lambda settings: SCORE_COLUMNS,
    main_columns=lambda settings: MEASURE_COLUMNS,
    curve_key="users_well_short_percent",
    draw=_draw,
    other_keys=("score_bound",),
    gap=lambda settings: "deficit to the upper bound",
    caveats=_caveats,
    has_relative_rewards=False,
)
