"""Reports on the paper's task: efficiencies, and the share of the gap to the optimum."""

from typing import Any

from matplotlib.figure import Figure

from ee_agents.comparison.by_task.scoring import Scoring
from ee_agents.comparison.plots import draw_bars, draw_margins, drops_played, fitted_form, report_figure
from ee_agents.comparison.scores import References, gap_closed, with_interval
from ee_agents.comparison.tables import Column
from ee_baselines.experiments.chunks import Arrays
from ee_baselines.experiments.figures import NAMES, axis_label
from ee_baselines.experiments.intervals import percent
from ee_baselines.methods import METHODS, TABLE_METHODS
from ee_gym.scenario import Scenario
from ee_gym.support.storage import Row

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
        | with_interval("percent_of_optimum", *percent(reward, references.upper_bound))
        | with_interval("gap_closed_percent", *gap_closed(reward, constant, references.upper_bound))
        | with_interval("percent_of_best_known", *percent(reward, references.best_known))
        | with_interval(
            "gap_to_best_known_closed_percent", *gap_closed(reward, constant, references.best_known)
        )
    )


def _subject(settings: dict[str, Any]) -> str:
    table = settings.get("rate_table")  # Earlier releases had none.
    rates = "" if table is None else " with the CQI table" if table == "cqi" else " with a rate table"
    return NAMES[settings["objective"]] + rates


def _is_certified(settings: dict[str, Any]) -> bool:
    return settings.get("certified") is not False  # None, if the optimum was left out.


def _score_columns(settings: dict[str, Any]) -> tuple[Column, ...]:
    """Without a certificate the bound may be loose, so the headline uses the best known allocation."""
    return SCORE_COLUMNS if _is_certified(settings) else UNCERTIFIED_COLUMNS


def _notes(scenario: Scenario, rows: list[Row]) -> list[str]:
    if not scenario.rate_table:
        return []
    shannon = [row["policy"] for row in rows if row["policy"] in METHODS.keys() - TABLE_METHODS.keys()]
    return [
        f"Rates follow the rate table. The powers of {', '.join(shannon)} are chosen for Shannon's rate, and "
        "only scored on the table. rounded repairs the paper's algorithm for it, and search, the baseline "
        "to beat, works on the table itself."
    ]


def draw_scores(rows: list[Row], settings: dict[str, Any]) -> Figure:
    """Draw each policy's objective beside its share of the gap, or else its margin over a baseline."""
    objective = settings["scenario"]["objective"]
    is_certified = _is_certified(settings)
    key = "gap_closed_percent" if is_certified else "gap_to_best_known_closed_percent"
    figure, (value, score) = report_figure(rows, settings, 2, (4.8, 1.5 + 0.36 * len(rows)), sharey=True)
    draw_bars(value, rows, "reward", fitted_form(rows, "reward"), axis_label(objective), with_intervals=False)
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
    figure.suptitle(
        f"{_subject(settings['scenario'])} on {drops_played(settings)}, with paired 95% intervals"
    )
    return figure


FULL_BUFFERS = Scoring(
    subject=_subject,
    scores=_scores,
    measure_columns=EFFICIENCY_COLUMNS,
    score_columns=_score_columns,
    main_columns=lambda settings: tuple(
        one for one in EFFICIENCY_COLUMNS if one.key == settings["objective"]
    ),
    curve_key="percent_of_paper",
    draw=draw_scores,
    notes=_notes,
    other_keys=tuple(column.key for column in UNCERTIFIED_COLUMNS),
    gap=lambda settings: f"the constant to the {'optimum' if _is_certified(settings) else 'best known'}",
)
