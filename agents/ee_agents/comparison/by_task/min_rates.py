"""Reports on minimum rates: efficiency, shortfall, and the share of the gap to the ceiling with hindsight."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ee_agents.comparison.by_task.scoring import Ceiling, Scoring
from ee_agents.comparison.plots import draw_bars, drops_played
from ee_agents.comparison.scores import References, gap_closed, with_interval
from ee_agents.comparison.tables import Column
from ee_baselines.experiments.chunks import Arrays, joined
from ee_baselines.experiments.figures import new_figure
from ee_baselines.experiments.intervals import mean_interval
from ee_baselines.methods import available_threads, batch_max_boxes
from ee_baselines.tasks.min_rates.hindsight import solve_episode
from ee_gym.model import metrics
from ee_gym.scenario import Scenario
from ee_gym.support import limits
from ee_gym.support.seeding import DropId, Part, drop_ids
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

    def margin_over(baseline: str) -> Row:
        margin = frames * (result["reward"] - references.rewards[baseline])
        return with_interval(f"score_above_{baseline}", float(margin.mean()), mean_interval(margin))

    return (
        {
            "bits_per_joule": float(result["sum_rate"].sum() / result["consumed_power_w"].sum()),
            "users_short_percent": 100 * float(is_short.mean()),
            "users_well_short_percent": 100 * float(np.mean(shortfall > WELL_SHORT)),
            "mean_shortfall_percent": 100 * float(shortfall[is_short].mean()) if is_short.any() else 0.0,
            "score": frames * float(result["reward"].mean()),
            "score_bound": frames * float(references.ceiling.mean()) if references.ceiling.any() else None,
        }
        | margin_over("deficit")
        | margin_over("planner")
        | with_interval(
            "gap_closed_percent", *gap_closed(result["reward"], references.strongest, references.ceiling)
        )
    )


def _caveats(scenario: Scenario) -> list[str]:
    task = min_rates_of(scenario.task, "this report")
    if task.shortfall_price >= 1 or not np.any(task.min_rate_bps):
        return []
    ignores = "all but ignores" if task.shortfall_price > 0 else "ignores"
    return [
        f"With shortfall_price={task.shortfall_price:g} the score {ignores} "
        "the minimum rates, and so do deficit, planner and the ceiling. Keep that env for training a "
        "constrained learner, and compare on one with the default shortfall_price."
    ]


def solve_episodes(scenario: Scenario, seed: int, numbers: range, part: Part) -> Arrays:
    """Find each drop's best allocation with hindsight. "ceiling" holds the proven upper bound."""
    task = min_rates_of(scenario.task, "this ceiling")

    def solve_drop(drop_id: DropId) -> Arrays:
        limits.check_size(
            "an episode for the ceiling (frames × a frame)", (scenario.episode_frames, *scenario.shape)
        )
        gain = scenario.source.open(scenario, drop_id).frames(scenario.episode_frames)
        best = solve_episode(scenario, task, gain, batch_max_boxes(scenario.n_cells))
        achieved = metrics.evaluate(scenario.problem_template.with_gain(gain), best.power_w, best.user)
        means = {name: getattr(achieved, name).mean() for name in metrics.TOTALS}
        means["user_rate"] = metrics.user_rates(achieved.slot_rate, best.user, len(scenario.serving)).mean(
            axis=0
        )
        missing_bps = np.maximum(np.subtract(task.min_rate_bps, means["user_rate"]), 0).sum()
        net_bps = means["sum_rate"] - task.joule_price(scenario) * means["consumed_power_w"]
        means["reward"] = (net_bps - task.shortfall_price * missing_bps) * scenario.frame_s / 1e6
        means |= {"ceiling": best.upper_bound / scenario.episode_frames, "certified": 1.0}
        return {name: np.array([value]) for name, value in means.items()}

    with ThreadPoolExecutor(available_threads()) as pool:
        return joined(list(pool.map(solve_drop, drop_ids(part, seed, numbers))))


def _hindsight(scenario: Scenario) -> Ceiling:
    def notes(result: Arrays) -> list[str]:
        gap = (result["ceiling"] - result["reward"]).mean() * scenario.episode_frames
        return [
            f"hindsight knows the whole episode. The ceiling is a proven bound, {gap:.3g} Mbit above its "
            f"score."
        ]

    return Ceiling("hindsight", solve_episodes, None, notes, chunk_drops=4)


def _draw(rows: list[Row], settings: dict[str, Any]) -> Figure:
    figure, (axes,) = new_figure(1, 3, (3.9, 1.5 + 0.36 * len(rows)), sharey=True)
    shown = [row | {"efficiency": row["bits_per_joule"] / 1e6} for row in rows]
    draw_bars(axes[0], shown, "efficiency", "{:.3f}", "Efficiency (Mbit/J)")
    draw_bars(axes[1], rows, "users_well_short_percent", "{:.1f}", "Users over 5% short (%)")
    baseline = "planner" if "score_above_planner" in rows[0] else "deficit"  # Older reports lack the planner.
    key, first = f"score_above_{baseline}", rows[0]
    if first["score_bound"] is not None:
        rows = [*rows, {"policy": "ceiling", key: first["score_bound"] - first["score"] + first[key]}]
    draw_bars(axes[2], rows, key, "{:+.2f}", f"Score above {baseline} (Mbit)")
    figure.suptitle(f"Minimum rates on {drops_played(settings)}, with paired 95% intervals")
    return figure


MIN_RATES = Scoring(
    lambda settings: "Minimum rates",
    _scores,
    MEASURE_COLUMNS,
    lambda settings: SCORE_COLUMNS,
    lambda settings: MEASURE_COLUMNS,
    "users_well_short_percent",
    _draw,
    ceiling=_hindsight,
    gap=lambda settings: "deficit to the ceiling",
    caveats=_caveats,
    has_relative_rewards=False,
)
