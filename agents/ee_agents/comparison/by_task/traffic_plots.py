"""The plots of reports on traffic, with and without sleep levels."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ee_agents.comparison.plots import curve_styles, draw_margins, drops_played, report_figure
from ee_baselines.experiments.figures import BLACK, BLUE, as_text
from ee_gym.support.storage import Row

NEAR_PERCENT = 25
"""The trade-off shows only the policies within this of the best cost, or outliers would set its scale."""


def draw_traffic(rows: list[Row], settings: dict[str, Any]) -> Figure:
    lowest_reward = (1 + NEAR_PERCENT / 100) * rows[-1]["reward"]
    shown = [row for row in rows if row["reward"] >= lowest_reward and row["mean_delay_s"] is not None]
    return _draw(
        rows,
        settings,
        {row["policy"]: (row["mean_delay_s"] * 1e3, row["consumed_power_w"]) for row in shown},
        xlabel="Mean delay (ms)",
        ylabel="Mean consumed power (W)",
        title=f"Within {NEAR_PERCENT}% of the least cost",
    )


def draw_sleep(rows: list[Row], settings: dict[str, Any]) -> Figure:
    shown = [row for row in rows if row["energy_saved_percent"] >= 0 and row["mean_upt_bps"] is not None]
    return _draw(
        rows,
        settings,
        {row["policy"]: (row["mean_upt_bps"] / 1e6, row["energy_saved_percent"]) for row in shown},
        xlabel="Mean user-perceived throughput (Mbit/s)",
        ylabel="Energy saved against micro sleep (%)",
        title="The policies that save energy",
    )


def _draw(
    rows: list[Row], settings: dict[str, Any], points: dict[str, tuple[float, float]], **labels: str
) -> Figure:
    """Draw a trade-off, with a point for each policy in `points`, beside the margins in reward."""
    figure, (trade_off, score) = report_figure(rows, settings, 2, (5.2, max(4.0, 1.5 + 0.36 * len(rows))))
    _scatter(trade_off, points)
    trade_off.set(**labels)
    if "reward_bound" in rows[0]:
        _draw_margins_and_bound(score, rows, settings)
    else:
        draw_margins(score, rows, settings)
    figure.suptitle(f"Traffic on {drops_played(settings)}, with paired 95% intervals")
    return figure


def _draw_margins_and_bound(panel: Axes, rows: list[Row], settings: dict[str, Any]) -> None:
    """Draw the bound as a line. A bar would read as a score that some policy can reach."""
    key, best = "percent_above_threshold", rows[-1]
    threshold = next(row for row in rows if row[key] == 0)["reward"]
    bound = 100 * (1 - best["reward_bound"] / threshold)
    draw_margins(panel, [*rows, {"policy": "upper bound", key: bound}], settings)
    panel.patches[-1].remove()
    panel.axvline(best[key], color=BLUE, linewidth=1, label=as_text(f"Best known: {best['policy']}"))
    panel.axvline(bound, color=BLACK, linewidth=1, linestyle="--", label="Bound, which may be out of reach")
    panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), fontsize="small", frameon=False)


def _scatter(panel: Axes, points: dict[str, tuple[float, float]]) -> None:
    for name, style in curve_styles(list(points)[::-1]).items():
        panel.scatter(*points[name], marker=style.get("marker", "x"), s=70, color=style["color"], alpha=0.8)
    # The labels are explicit, since Matplotlib would leave out a label that starts with an underscore.
    # Inside the panel, the legend would hide points.
    below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "ncols": 2}
    panel.legend(panel.collections, map(as_text, reversed(points)), fontsize="small", frameon=False, **below)
    panel.margins(0.15)
