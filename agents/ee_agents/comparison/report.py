"""The result of a comparison, as a table, a plot, CSV and JSON."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ee_agents.comparison.by_task.catalog import SCORINGS
from ee_agents.comparison.by_task.scoring import Scoring
from ee_agents.comparison.tables import Column, as_text_table
from ee_baselines.experiments.figures import save_figure
from ee_gym.scenario import task_of
from ee_gym.support.files import PathLike, write_csv, write_json

FORMAT = 1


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
        subject, scores = self._scoring.subject(settings["scenario"]), list(self._scoring.score_columns)
        if strongest != "paper":
            scores.append(Column("percent_above_strongest", f"% above\n{strongest}", 1, 2))
        title = f"{subject} on {settings['drops']} evaluation drops of {settings['frames']} frames"
        tables = [
            as_text_table(
                self.rows, [*self._scoring.measure_columns, Column("decision_s", "decision\nms", 1e-3, 3)]
            ),
            as_text_table(self.rows, scores),
        ]
        intervals = "± gives a 95% interval over drops, paired for percentages."
        if self.rows[0].get("gap_closed_percent") is not None:
            intervals += " The gap runs from the constant to the optimum."
        return "\n\n".join([title, *tables, "\n".join([intervals, *self.notes])])

    def plot(self) -> Figure:
        """The scores with their intervals, beside the task's own measures."""
        return self._scoring.draw(self.rows, self.settings)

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
    def _scoring(self) -> Scoring:
        return SCORINGS[task_of(self.settings["scenario"])]
