"""Reports on the paper's task: efficiencies, and the share of the gap to the optimum."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ee_agents.comparison.by_task.scoring import Ceiling, Scoring
from ee_agents.comparison.plots import draw_bars, draw_margins, drops_played
from ee_agents.comparison.scores import References, gap_closed, with_interval
from ee_agents.comparison.tables import Column
from ee_baselines.by_name import policy
from ee_baselines.experiments.chunks import Arrays
from ee_baselines.experiments.figures import NAMES, axis_label, new_figure
from ee_baselines.experiments.intervals import percent
from ee_baselines.methods import batch_max_boxes, batch_optimum, ceiling_of
from ee_gym.model import metrics
from ee_gym.scenario import Scenario
from ee_gym.simulation.batch import Simulation
from ee_gym.support.seeding import Part, drop_ids
from ee_gym.support.storage import Row
from ee_gym.tasks.full_buffers.task import REWARD_UNIT

EFFICIENCY_COLUMNS = (
    Column("gee", "GEE\nMbit/J", 1e6, 3),
    Column("sum_ee", "Sum-EE\nMbit/J", 1e6, 3),
    Column("prod_ee", "Prod-EE\nMbit/J", 1e6, 3),
    Column("sum_rate", "sum rate\nMbit/s", 1e6, 1),
    Column("radiated_power_w", "radiated\nW", 1, 3),
)


SCORE_COLUMNS = (
    Column("percent_of_paper", "% of\npaper", 1, 2),
    Column("percent_of_optimum", "% of\noptimum", 1, 2),
    Column("gap_closed_percent", "% of gap\nclosed", 1, 1),
)
UNCERTIFIED_COLUMNS = (
    SCORE_COLUMNS[0],
    Column("percent_of_optimum", "% of\nupper bound", 1, 2),
    Column("percent_of_best_known", "% of\nbest known", 1, 2),
    Column("gap_to_best_known_closed_percent", "% of gap to\nbest known closed", 1, 1),
)


def _scores(scenario: Scenario, result: Arrays, references: References) -> Row:
    reward, constant, paper = result["reward"], references.rewards["constant"], references.rewards["paper"]
    return (
        with_interval("percent_of_paper", *percent(reward, paper))
        | with_interval("percent_of_optimum", *percent(reward, references.ceiling))
        | with_interval("gap_closed_percent", *gap_closed(reward, constant, references.ceiling))
        | with_interval("percent_of_best_known", *percent(reward, references.best_known))
        | with_interval(
            "gap_to_best_known_closed_percent", *gap_closed(reward, constant, references.best_known)
        )
    )


def _is_certified(settings: dict[str, Any]) -> bool:
    return settings.get("certified") is not False  # None, if the optimum was left out.


def _score_columns(settings: dict[str, Any]) -> tuple[Column, ...]:
    """Without a certificate the bound may be loose, so the headline uses the best known allocation."""
    return SCORE_COLUMNS if _is_certified(settings) else UNCERTIFIED_COLUMNS


def _optimum(scenario: Scenario) -> Ceiling:
    return Ceiling(
        "informed_global" if scenario.has_stale_reports else "global",
        solve_drops,
        lambda: policy(
            "global", scenario, max_boxes=batch_max_boxes(scenario.n_cells, scenario.n_subcarriers)
        ),
        lambda result: _notes_on_optimum(scenario, float(result["certified"].mean())),
    )


def solve_drops(scenario: Scenario, seed: int, numbers: range, part: Part) -> Arrays:
    """Solve each drop's frames on the true channel. Where uncertified, "ceiling" holds the bound."""
    simulation = Simulation.of_drops(scenario, drop_ids(part, seed, numbers))
    sums: Any = Counter()
    for _ in range(scenario.episode_frames):
        problem = simulation.problem()
        best = batch_optimum(problem, scenario.objective)
        achieved = metrics.evaluate(problem, best.power_w, best.user)
        sums.update(
            {"reward": best.value / REWARD_UNIT} | {name: getattr(achieved, name) for name in metrics.TOTALS}
        )
        ceiling = ceiling_of(best) / REWARD_UNIT
        sums.update({"user_rate": metrics.user_rates(achieved.slot_rate, best.user, len(scenario.serving))})
        sums.update({"ceiling": ceiling, "certified": np.asarray(best.converged, float)})
        simulation.channels.advance()
    return {name: total / scenario.episode_frames for name, total in sums.items()}


def _notes_on_optimum(scenario: Scenario, certified_share: float) -> list[str]:
    notes = []
    if scenario.has_stale_reports:
        notes.append("informed_global sees the true channel. It is a ceiling that no policy here can reach.")
    if certified_share < 1:
        notes.append(
            f"The optimum is not certified on {100 * (1 - certified_share):.3g}% of the frames. The "
            "headline is therefore scored against the best known allocation: in each drop, the best of "
            "all rows. The optimum lies between that and the upper bound."
        )
    return notes


def draw_scores(rows: list[Row], settings: dict[str, Any]) -> Figure:
    """Draw each policy's objective beside its share of the gap, or else its margin over a baseline."""
    objective = settings["scenario"]["objective"]
    is_certified = _is_certified(settings)
    key = "gap_closed_percent" if is_certified else "gap_to_best_known_closed_percent"
    figure, ((value, score),) = new_figure(1, 2, (4.8, 1.5 + 0.36 * len(rows)), sharey=True)
    draw_bars(value, rows, "reward", "{:.3f}", axis_label(objective), with_intervals=False)
    if rows[0][key] is not None:
        draw_bars(
            score,
            rows,
            key,
            "{:.0f}",
            f"Gap closed, from the constant to the {'optimum' if is_certified else 'best known'} (%)",
        )
    else:
        draw_margins(score, rows, settings)
    figure.suptitle(f"{NAMES[objective]} on {drops_played(settings)}, with paired 95% intervals")
    return figure


FULL_BUFFERS = Scoring(
    lambda settings: NAMES[settings["objective"]],
    _scores,
    EFFICIENCY_COLUMNS,
    _score_columns,
    lambda settings: tuple(one for one in EFFICIENCY_COLUMNS if one.key == settings["objective"]),
    "percent_of_paper",
    draw_scores,
    ceiling=_optimum,
    gap=lambda settings: f"the constant to the {'optimum' if _is_certified(settings) else 'best known'}",
)
