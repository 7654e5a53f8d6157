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
from ee_agents.comparison.scores import margins_in
from ee_agents.comparison.tables import Column, Printable, Table, own_columns, table_of
from ee_baselines.experiments.chunks import Arrays
from ee_baselines.experiments.figures import save_figure
from ee_gym.model.metrics import TOTALS
from ee_gym.scenario import task_in
from ee_gym.support import checks
from ee_gym.support.storage import PathLike, Row, write_csv, write_json
from ee_gym.support.terminal import printable

FORMAT = 1
EDGE_RATE = Column("p5_user_rate_bps", "5% user\nMbit/s", 1e6, 2)
COMMON_COLUMNS = (
    EDGE_RATE,
    Column("jain_index", "Jain's\nindex", 1, 2),
    Column("decision_s", "decision\nms", 1e-3, 3),
)
COMMON_KEYS = (
    *("policy", "seeds", "reward", *TOTALS),
    *("user_rate", "training_seed", "drop"),  # In `by_drop` and its file
    *("env", "scenario", "drops", "frames", "seed", "part", "strongest_baseline", "certified"),
    *("training", "versions", "measures", "notes"),
)
"""Every report has these keys beside `COMMON_COLUMNS`. Its CSV has columns for the settings and notes."""


def keys_in_use(scoring: Scoring) -> set[str]:
    """Return the keys of a task's reports, without their intervals and their margins in percent."""
    columns = (*COMMON_COLUMNS, *scoring.measure_columns, *scoring.score_columns({}))
    return {*COMMON_KEYS, *scoring.other_keys, *(column.key for column in columns)}


@dataclass(frozen=True, repr=False)
class Report(Printable):
    """The result of `compare`. Print it for the tables; `report["paper"]` is one policy's row.

    A row is a dict in SI units. A score that has no meaning in the comparison is None. A key that ends in
    `_interval` holds the half-width of a 95% interval over drops, which is paired for percentages. With
    several training seeds, the half-width over seeds is added in quadrature.

    Every row has these keys:

    - `policy`, `seeds`: the name, and the number of training seeds that the row stands for.
    - `reward`, `gee`, `sum_ee`, `prod_ee` (bit/J), `sum_rate` (bit/s), `radiated_power_w`,
      `consumed_power_w`: means over frames.
    - `p5_user_rate_bps`, `jain_index`: the 5th percentile of the users' mean rates over all drops, and the
      mean of each drop's fairness index. A drop in which nothing is sent has no index, and is left out.
    - `percent_above_strongest`: the margin in reward over `settings["strongest_baseline"]`. That is "paper",
      or "predictive" with stale CSI, "max_weight" with traffic, "threshold" with sleep levels, and "deficit"
      with minimum rates. Despite the name, a report may hold a stronger baseline.
    - `decision_s`: the median time that the policy takes for one frame.
    - The name of each of your own `measures`: its mean over frames.

    With full buffers, a row also has:

    - `gap_closed_percent`: the headline score, where 0 is "constant" and 100 the optimum. It is None if
      those two are within 0.1%.
    - `percent_of_paper`, `percent_of_optimum`: ratios of mean rewards. If `settings["certified"]` is False,
      the optimum's upper bound stands for the optimum here and in `gap_closed_percent`.
    - `percent_of_best_known`, `gap_to_best_known_closed_percent`: the same scores against the best of all
      rows in each drop. They are the headline where the optimum is not certified.
    - `percent_above_stochastic`: with stale CSI, the margin in reward over "stochastic".

    With traffic, a row also has:

    - `percent_above_threshold`: the margin in reward over "threshold". With sleep levels there is also
      `percent_above_opportunistic`.
    - `reward_bound`, `cost_above_bound_percent`: an upper bound on any policy's expected reward, and how far
      the policy's cost lies above it.
    - `bits_per_joule`: the delivered bits per joule.
    - `dropped_percent`, `left_queued_percent`: the shares of arrived bits that were dropped, and that were
      still queued at the episode's end.
    - `mean_delay_s`, `p95_delay_s`: the time from a packet's arrival to the end of its last frame.

    With sleep levels, a row has the keys of traffic and:

    - `mean_upt_bps`, `p5_upt_bps`: the user-perceived throughput (UPT) of TR 36.889, over all users.
    - `energy_saved_percent`, `upt_lost_percent`: the changes against "micro_sleep".
    - `level_0_percent`, `level_1_percent` and so on: the stations' share of time at each sleep level.

    With minimum rates, a row also has:

    - `score`, `score_bound`: an episode's mean return and its upper bound, in Mbit.
    - `score_above_planner`, `score_above_deficit`: the margins over those baselines, in Mbit.
    - `gap_closed_percent`: the score on a scale where 0 is "deficit" and 100 the upper bound.
    - `users_short_percent`, `users_well_short_percent`: the users who miss their rate at all, and by over 5%.
    - `mean_shortfall_percent`, `bits_per_joule`: the mean shortfall of the users who miss their rate, and
      the energy efficiency.

    Attributes:
        rows: A row for each policy, with the lowest reward first.
        notes: Sentences on the limits of the figures, such as actions that were clipped.
        settings: What is needed to repeat the comparison: "env" (the id), "scenario" (all of the env's
            settings), "drops", "frames", "seed", "part", "strongest_baseline", "certified", "training" (each
            run's command), "versions", and "measures" (their names) if there are any. An env that has no id,
            such as a PettingZoo env, gets the id whose settings are nearest.
        by_drop: `by_drop[policy][key]` holds the mean of "reward", of a total such as "gee" or of your own
            measure in each drop, of shape (drops,), or (seeds, drops) for a list of seeds. "user_rate" adds
            an axis of users.

    Example:
        >>> import gymnasium as gym
        >>> import ee_agents
        >>> env = gym.make("EECluster-v0", n_subcarriers=2)
        >>> report = ee_agents.compare(env, drops=4, frames=1, optimum=False, progress=False)
        >>> report["paper"]["percent_of_paper"], report.by_drop["paper"]["user_rate"].shape
        (100.0, (4, 9))
        >>> report.to_markdown(["gee"]).splitlines()[0]
        '| policy | GEE Mbit/J |'
        >>> latex = report.to_latex()
        >>> scores, rates = report.plot(), report.plot_user_rates()
        >>> report.save("results/mine")  # doctest: +SKIP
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
        measured = [*self._scoring.measure_columns, *COMMON_COLUMNS]
        if not any(row.get(EDGE_RATE.key) for row in self.rows) and EDGE_RATE.key in self.rows[0]:
            measured.remove(EDGE_RATE)
            notes.append("Under every policy at least 5% of the users get nothing, so the 5% user rate is 0.")
        groups = [group for group in (measured, self._score_columns(), own_columns(self.settings)) if group]
        return "\n\n".join(
            [title, *(table_of(self.rows, group).as_text() for group in groups), printable("\n".join(notes))]
        )

    def plot(self) -> Figure:
        """Draw the scores with their 95% intervals, beside the task's measures and your own.

        Returns:
            A Matplotlib figure, which opens no window.
        """
        return self._scoring.draw(self.rows, self.settings)

    def plot_user_rates(self) -> Figure:
        """Draw each policy's distribution of the users' mean rates in Mbit/s, over all drops.

        The axis of rates is logarithmic, so a curve starts at the share of users who get next to nothing.

        Returns:
            A Matplotlib figure, which opens no window.
        """
        return draw_user_rates(
            {row["policy"]: self.by_drop[row["policy"]]["user_rate"] for row in self.rows[::-1]}
        )

    def save(self, folder: PathLike) -> None:
        """Write comparison.json, .csv, .png, .pdf, .md and .tex, by_drop.csv, and user_rates.png and .pdf.

        The JSON and the CSV also hold the settings, the seed and the versions. In CSV, a name that a
        spreadsheet would take for a formula gets a leading apostrophe.

        Args:
            folder: The folder for the files. It is created if need be, and an earlier report is replaced.
        """
        folder = Path(folder).expanduser()
        write_rows(folder / "comparison", self.rows, self.notes, self.settings, self.plot())
        self._write_tables(folder / "comparison")
        if self.by_drop:
            write_csv(folder / "by_drop.csv", self._drop_rows())
            _save_png_and_pdf(self.plot_user_rates(), folder / "user_rates")

    @property
    def _scoring(self) -> Scoring:
        return SCORINGS[task_in(self.settings["scenario"]).name]

    def _score_columns(self) -> list[Column]:
        strongest = self.settings["strongest_baseline"]
        margins = {f"percent_above_{name}": name for name in margins_in(self.rows[0])}
        if strongest not in ("paper", *margins.values()) and self._scoring.has_relative_rewards:
            margins = {"percent_above_strongest": strongest} | margins
        return [
            *self._scoring.score_columns(self.settings),
            *(Column(key, f"% above\n{name}", 1, 2) for key, name in margins.items()),
        ]

    def _columns(self, keys: Sequence[str] | None) -> list[Column]:
        if keys is None:
            main = self._scoring.main_columns(self.settings["scenario"])
            return [*main, *self._score_columns(), *own_columns(self.settings)]
        plain = [
            Column(key, key, 1, 3)
            for key in self.rows[0]
            if key != "policy" and not key.endswith("_interval")
        ]
        known = {
            one.key: one
            for one in (*plain, *self._scoring.measure_columns, *self._score_columns(), *COMMON_COLUMNS)
        }
        # An exact key comes first, since a user's measure may differ from another key in its case alone.
        keys = [keys] if isinstance(keys, str) else keys
        return [known[key if key in known else checks.choice("column", key, known)] for key in keys]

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
                labels = {"policy": policy, "training_seed": seed, "drop": drop}
                yield labels | {key: values.item(seed, drop) for key, values in by_seed.items()}


def write_rows(
    stem: Path, rows: list[Row], notes: list[str], settings: dict[str, Any], figure: Figure
) -> None:
    """Write the rows as JSON and CSV, and the figure as PNG and PDF, to files named `stem`."""
    write_json(
        stem.with_suffix(".json"), {"format": FORMAT, "settings": settings, "notes": notes, "rows": rows}
    )
    context = {
        name: json.dumps(value) if isinstance(value, dict | list) else value
        for name, value in settings.items()
    }
    blank = dict.fromkeys(key for row in rows for key in row)  # A sweep's values may differ in their keys.
    write_csv(stem.with_suffix(".csv"), [blank | row | context | {"notes": " ".join(notes)} for row in rows])
    _save_png_and_pdf(figure, stem)


def _save_png_and_pdf(figure: Figure, stem: Path) -> None:
    for suffix in (".png", ".pdf"):
        save_figure(figure, stem.with_suffix(suffix))
