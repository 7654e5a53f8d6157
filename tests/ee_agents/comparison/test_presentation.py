"""Tables and plots show what was measured, and nothing that misleads."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from markdown_it import MarkdownIt
from matplotlib.figure import Figure
from scipy import stats

import ee_agents
from ee_agents.comparison.plots import curve_styles, draw_bars, draw_user_rates
from ee_agents.comparison.scores import _jain_index
from ee_agents.comparison.tables import Column, _as_markdown_paragraph, table_of
from helpers import ROOT, code_blocks
from own_policies import compare, make

pytestmark = pytest.mark.usefixtures("run_briefly")


def test_a_drop_in_which_nothing_is_sent_has_no_fairness_index():
    assert _jain_index(np.zeros((3, 4))) is None
    assert _jain_index(np.array([[0.0, 0, 0, 0], [5, 0, 0, 0], [2, 2, 0, 0]])) == (1 / 4 + 1 / 2) / 2


@pytest.mark.slow
@pytest.mark.parametrize("sleep_levels", [None, "category_1"])
def test_a_report_shows_the_bits_that_are_left_in_the_queues(sleep_levels):
    env = make(arrival_rate_bps=1e6, sleep_levels=sleep_levels)
    report = compare({"silent": lambda _: -np.ones(env.action_space.shape)}, env)
    silent = report["silent"]
    assert (silent["left_queued_percent"], silent["dropped_percent"], silent["jain_index"]) == (100, 0, None)
    paper, constant = report["paper"], report["constant"]  # Both drop nothing of the same arrivals.
    delivered_ratio = (100 - paper["left_queued_percent"]) / (100 - constant["left_queued_percent"])
    assert paper["sum_rate"] / constant["sum_rate"] == pytest.approx(delivered_ratio) and delivered_ratio != 1
    assert "left queued %" in report.to_markdown() and "queued %" in str(report)


@pytest.mark.slow
def test_the_5_percent_rate_is_printed_unless_it_is_0_in_every_row():
    starved, served = (compare([], make(users_per_cell=users)) for users in (30, 1))
    assert "5% user" in starved.to_markdown(["p5_user_rate_bps"])
    assert str(starved).count("5% user") == 1 and "the 5% user rate is 0" in str(starved)
    assert "5% user" in str(served) and "the 5% user rate is 0" not in str(served)


@pytest.mark.parametrize(
    ("key", "values", "cells"),
    [
        ("gee", [1234.0, 987.0], ["0.00123", "0.00099"]),
        ("gee", [2.5e6, 1234.0], ["2.500", "0.001"]),
        ("gee", [1.234e-9, 0.0], ["1.23e-15", "0.00e+00"]),
        ("gee", [0.0, None], ["0.000", "-"]),
        ("dropped_percent", [1e-8, 0.0], ["0.000", "0.000"]),
    ],
)
def test_a_column_of_small_figures_gets_more_decimals(key, values, cells):
    table = table_of([{"policy": "a", key: value} for value in values], [Column(key, "", 1e6, 3)])
    assert [cell for _, cell in table.lines] == cells


@pytest.mark.slow
def test_a_small_objective_is_legible_in_reports_sweeps_and_plots():
    env = make(static_power_w=1e3)
    result = ee_agents.sweep(env, [], "static_power_w", [1e3, 1], drops=2, optimum=False, progress=False)
    report = result.reports[0]
    figure = f"{report['paper']['reward']:#.3g}"
    assert report["paper"]["reward"] < 0.01 and figure in str(report) and figure in str(result)
    assert figure in [label.get_text() for label in report.plot().axes[0].texts]


@pytest.mark.slow
def test_a_bar_that_is_labelled_below_minus_100_ends_there():
    panel = Figure().subplots()
    rows = [{"policy": "a", "gap_closed_percent": value} for value in (-455, -80, 36, 100)]
    draw_bars(panel, rows, "gap_closed_percent", "{:.0f}", "")
    assert [bar.get_width() for bar in panel.patches] == [-100, -80, 36, 100]
    assert [label.get_text() for label in panel.texts] == ["below -100", "-80", "36", "100"]


@pytest.mark.parametrize("count", [6, 10, 40])
def test_no_two_curves_share_a_colour(count):
    styles = curve_styles(["global", "paper", "constant", *map(str, range(count))])
    assert len({style["color"] for style in styles.values()}) == count + 3


@pytest.mark.slow
def test_user_rates_are_drawn_on_one_labelled_log_axis_with_the_starved_users_at_its_left():
    (panel,) = draw_user_rates({"mine": np.array([[0, 1e5, 1e6, 4e6]]), "silent": np.zeros((1, 4))}).axes
    assert panel.get_xscale() == "log" and "log scale" in panel.get_xlabel()
    mine, silent = (np.interp([0, 0.5, 2, 5], *line.get_data()).tolist() for line in panel.lines)
    assert mine == [0.25, 0.5, 0.75, 1] and silent == [1] * 4


@pytest.mark.parametrize(
    "name",
    ["![i](x.png)", "<b>e</b>", "# a", "1. a", "- a", "> a", "    a", "~~a~~", "&amp;", "__a__", "a_b"],
)
def test_a_name_in_a_note_stays_text_in_markdown(name):
    paragraph = _as_markdown_paragraph(f"{name} was clipped.")
    opening, inline, _ = MarkdownIt().enable("strikethrough").parse(paragraph)
    assert opening.type == "paragraph_open"
    assert [(part.type, part.content) for part in inline.children] == [
        ("text", f"{name.strip()} was clipped.")
    ]


@pytest.mark.slow
def test_a_saved_report_has_plain_notes_and_user_rates_as_pdf():
    compare({"![i](x.png)": lambda _: np.full(4, 2.0)}, out="report")
    page = MarkdownIt().render(Path("report/comparison.md").read_text())
    assert "100% of ![i](x.png)'s action values" in page and "<img" not in page
    assert Path("report/user_rates.pdf").exists()


def test_the_manuals_paired_difference_covers_seeds_and_drops_but_not_what_the_agents_share(capsys):
    (block,) = (code for _, code in code_blocks(ROOT / "docs/reporting.md") if "ttest_rel" in code)
    shared, by_seed, lead = np.array([10.0, 90, 40]), np.array([[-1.0], [0], [1]]), np.array([3, 5, 7])
    by_drop = {"first": {"reward": shared + by_seed + lead}, "second": {"reward": shared + by_seed}}
    exec(block, {"np": np, "stats": stats, "agents": by_drop, "report": SimpleNamespace(by_drop=by_drop)})
    over_drops, over_seeds = (
        4.302653 * 2 / 3**0.5,
        2.776445 * (2 / 3) ** 0.5,
    )  # Student's t at 2 and 4 degrees
    assert capsys.readouterr().out == f"+5.0000 ± {np.hypot(over_drops, over_seeds):.4f} Mbit/J\n"
