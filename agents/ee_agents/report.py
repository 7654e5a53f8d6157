"""The result of a comparison, as a table, a plot, CSV and JSON."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ee_agents.plots import draw_scores, draw_trade_off
from ee_baselines.figures import NAMES, save_figure
from ee_gym.files import PathLike, write_csv, write_json

FORMAT = 1


class Column(NamedTuple):
    key: str
    heading: str
    unit: float
    digits: int

    def cell(self, row: dict[str, Any]) -> str:
        if row[self.key] is None:
            return "-"
        interval = row.get(f"{self.key}_interval")
        text = f"{row[self.key] / self.unit:.{self.digits}f}"
        return f"{text} ± {interval / self.unit:.{self.digits}f}" if interval else text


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
TRAFFIC_COLUMNS = (
    Column("bits_per_joule", "delivered\nMbit/J", 1e6, 3),
    Column("consumed_power_w", "consumed\nW", 1, 2),
    Column("mean_delay_s", "mean delay\nms", 1e-3, 1),
    Column("p95_delay_s", "95% delay\nms", 1e-3, 0),
    Column("dropped_percent", "dropped\n%", 1, 3),
)


@dataclass(frozen=True, repr=False)
class Report:
    """What `compare` returns. Print it for the tables; `report["paper"]` is one policy's row.

    Attributes:
        rows: one dict for each policy, in SI units, worst first. A key that ends in `_interval` is the
            half-width of a 95% interval over drops; those of percentages are paired.
        notes: limits on what the figures mean.
        settings: the scenario, drops, frames, seed and versions.
    """

    rows: list[dict[str, Any]]
    notes: list[str]
    settings: dict[str, Any]

    def __getitem__(self, policy: str) -> dict[str, Any]:
        by_name = {row["policy"]: row for row in self.rows}
        if policy not in by_name:
            raise KeyError(f"no policy {policy!r} in the report; it has {', '.join(by_name)}")
        return by_name[policy]

    def __repr__(self) -> str:
        settings, strongest = self.settings, self.settings["strongest_baseline"]
        if self._has_traffic:
            subject, measures, scores = (
                "Traffic",
                TRAFFIC_COLUMNS,
                [Column("reward", "reward\nper frame", 1, 4)],
            )
        else:
            subject, measures, scores = (
                NAMES[settings["scenario"]["objective"]],
                EFFICIENCY_COLUMNS,
                list(SCORE_COLUMNS),
            )
        if strongest != "paper":
            scores.append(Column("percent_above_strongest", f"% above\n{strongest}", 1, 2))
        title = f"{subject} on {settings['drops']} evaluation drops of {settings['frames']} frames"
        tables = [
            self._table([*measures, Column("decision_s", "decision\nms", 1e-3, 3)]),
            self._table(scores),
        ]
        intervals = "± gives a 95% interval over drops, paired for percentages."
        if self.rows[0].get("gap_closed_percent") is not None:
            intervals += " The gap runs from the constant to the optimum."
        return "\n\n".join([title, *tables, "\n".join([intervals, *self.notes])])

    def plot(self) -> Figure:
        """The scores with their intervals; with traffic, energy against delay too."""
        draw = draw_trade_off if self._has_traffic else draw_scores
        return draw(self.rows, self.settings)

    def save(self, folder: PathLike) -> None:
        """Write comparison.json, comparison.csv and comparison.png, in place of any earlier ones."""
        folder = Path(folder).expanduser()
        content = {"format": FORMAT, "settings": self.settings, "notes": self.notes, "rows": self.rows}
        write_json(folder / "comparison.json", content)
        context = {
            name: json.dumps(value) if isinstance(value, dict) else value
            for name, value in self.settings.items()
        }
        write_csv(
            folder / "comparison.csv", [row | context | {"notes": " ".join(self.notes)} for row in self.rows]
        )
        save_figure(self.plot(), folder / "comparison.png")

    @property
    def _has_traffic(self) -> bool:
        return self.settings["scenario"]["arrival_rate_bps"] is not None

    def _table(self, columns: list[Column]) -> str:
        columns = [column for column in columns if any(row[column.key] is not None for row in self.rows)]
        table = Table("policy", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for column in columns:
            table.add_column(column.heading, justify="right")
        for row in self.rows:
            table.add_row(Text(row["policy"]), *(column.cell(row) for column in columns))
        console = Console(width=10_000, color_system=None, force_jupyter=False)
        with console.capture() as capture:
            console.print(table)
        return "\n".join(line.rstrip() for line in capture.get().splitlines())
