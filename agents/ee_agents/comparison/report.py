"""The result of a comparison, as a table, a plot, CSV and JSON."""

import dataclasses
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ee_agents.comparison.by_task.catalog import SCORINGS
from ee_agents.comparison.by_task.scoring import Scoring
from ee_agents.comparison.plots import draw_user_rates, drops_played
from ee_agents.comparison.scores import TO_BEAT
from ee_agents.comparison.tables import Column, Printable, Table, table_of
from ee_baselines.experiments.chunks import Arrays
from ee_baselines.experiments.figures import save_figure
from ee_gym.scenario import task_of
from ee_gym.support import checks
from ee_gym.support.files import PathLike, Row, write_csv, write_json
from ee_gym.support.terminal import printable

FORMAT = 1
COMMON_COLUMNS = (
    Column("p5_user_rate_bps", "5% user\nMbit/s", 1e6, 2),
    Column("jain_index", "Jain's\nindex", 1, 2),
    Column("decision_s", "decision\nms", 1e-3, 3),
)


@dataclass(frozen=True, repr=False)
class Report(Printable):
    """What `compare` returns. Print it for the tables; `report["paper"]` is one policy's row.

    Attributes:
        rows: one dict for each policy, in SI units, worst first. A key that ends in `_interval` is the
            half-width of a 95% interval over drops; those of percentages are paired.
        notes: limits on what the figures mean.
        settings: the scenario, drops, frames, seed, part and versions.
        by_drop: `by_drop[policy][key]` is the reward or a total in each drop: (drops,), or (seeds, drops).
            "user_rate" has the users as a last axis.
    """

    rows: list[dict[str, Any]]
    notes: list[str]
    settings: dict[str, Any]
    by_drop: dict[str, Arrays] = dataclasses.field(default_factory=dict, compare=False)

    def __getitem__(self, policy: str) -> dict[str, Any]:
        by_name = {row["policy"]: row for row in self.rows}
        if policy not in by_name:
            raise KeyError(f"no policy {policy!r} in the report; it has {', '.join(by_name)}")
        return by_name[policy]

    def __repr__(self) -> str:
        title, *notes = self._captions()
        groups = ([*self._scoring.measure_columns, *COMMON_COLUMNS], self._score_columns())
        return "\n\n".join(
            [title, *(table_of(self.rows, group).as_text() for group in groups), printable("\n".join(notes))]
        )

    def plot(self) -> Figure:
        """The scores with their intervals, beside the task's own measures."""
        return self._scoring.draw(self.rows, self.settings)

    def plot_user_rates(self) -> Figure:
        """The distribution of the users' mean rates, over all drops."""
        return draw_user_rates(
            {row["policy"]: self.by_drop[row["policy"]]["user_rate"] for row in self.rows[::-1]}
        )

    def save(self, folder: PathLike) -> None:
        """Write comparison.json, .csv, .png, .pdf, .md and .tex, by_drop.csv and user_rates.png."""
        folder = Path(folder).expanduser()
        write_rows(folder / "comparison", self.rows, self.notes, self.settings, self.plot())
        self._write_tables(folder / "comparison")
        if self.by_drop:
            write_csv(folder / "by_drop.csv", self._drop_rows())
            save_figure(self.plot_user_rates(), folder / "user_rates.png")

    @property
    def _scoring(self) -> Scoring:
        return SCORINGS[task_of(self.settings["scenario"])]

    def _score_columns(self) -> list[Column]:
        strongest = self.settings["strongest_baseline"]
        leads = {f"percent_above_{name}": name for name in TO_BEAT if f"percent_above_{name}" in self.rows[0]}
        if strongest not in ("paper", *TO_BEAT) and self._scoring.has_relative_rewards:
            leads = {"percent_above_strongest": strongest} | leads
        return [
            *self._scoring.score_columns(self.settings),
            *(Column(key, f"% above\n{name}", 1, 2) for key, name in leads.items()),
        ]

    def _columns(self, keys: Sequence[str] | None) -> list[Column]:
        if keys is None:
            return [*self._scoring.main_columns(self.settings["scenario"]), *self._score_columns()]
        plain = [
            Column(key, key, 1, 3)
            for key in self.rows[0]
            if key != "policy" and not key.endswith("_interval")
        ]
        known = {
            one.key: one
            for one in (*plain, *self._scoring.measure_columns, *self._score_columns(), *COMMON_COLUMNS)
        }
        return [
            known[checks.choice("column", key, known)] for key in ([keys] if isinstance(keys, str) else keys)
        ]

    def _table(self, keys: Sequence[str] | None) -> Table:
        return table_of(self.rows[::-1], self._columns(keys))

    def _captions(self) -> list[str]:
        settings = self.settings
        subject = self._scoring.subject(settings["scenario"])
        intervals = "± gives a 95% interval over drops, paired for percentages."
        if self.rows[0].get("gap_closed_percent") is not None:
            intervals += f" The gap runs from {self._scoring.gap(settings)}."
        return [
            f"{subject} on {drops_played(settings)} of {settings['frames']} frames",
            intervals,
            *self.notes,
        ]

    def _drop_rows(self) -> Iterator[Row]:
        for policy, measures in self.by_drop.items():
            by_seed = {key: np.atleast_2d(values) for key, values in measures.items() if key != "user_rate"}
            for seed, drop in np.ndindex(by_seed["reward"].shape):
                place = {"policy": policy, "training_seed": seed, "drop": drop}
                yield place | {key: values.item(seed, drop) for key, values in by_seed.items()}


def write_rows(
    stem: Path, rows: list[Row], notes: list[str], settings: dict[str, Any], figure: Figure
) -> None:
    write_json(
        stem.with_suffix(".json"), {"format": FORMAT, "settings": settings, "notes": notes, "rows": rows}
    )
    context = {
        name: json.dumps(value) if isinstance(value, dict | list) else value
        for name, value in settings.items()
    }
    blank = dict.fromkeys(key for row in rows for key in row)  # A sweep's values may differ in their keys.
    write_csv(stem.with_suffix(".csv"), [blank | row | context | {"notes": " ".join(notes)} for row in rows])
    for suffix in (".png", ".pdf"):
        save_figure(figure, stem.with_suffix(suffix))
