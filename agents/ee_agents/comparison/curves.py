"""The result of a sweep, as curves, tables and files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ee_agents.comparison.plots import curve_styles, draw_curve, draw_points, drops_played, setting_label
from ee_agents.comparison.report import Report, write_rows
from ee_agents.comparison.tables import Column, Printable, Table, own_columns
from ee_baselines.experiments.figures import as_text, new_figure
from ee_baselines.experiments.intervals import mean_interval, percent
from ee_gym.model.metrics import TOTALS
from ee_gym.support.storage import PathLike, Row, write_csv
from ee_gym.support.terminal import printable


@dataclass(frozen=True, repr=False)
class Sweep(Printable):
    """The result of `sweep`. Print it for the table; `result["paper"]` lists one policy's rows.

    Attributes:
        setting: The name of the setting that was swept.
        values: The values of that setting.
        reports: The `Report` at each value.
    """

    setting: str
    values: list[Any]
    reports: list[Report]
    _own_notes: tuple[str, ...] = ()

    @property
    def rows(self) -> list[Row]:
        """The rows of all reports. Each also holds the swept value, and any setting that changes with it."""
        varied = {self.setting: self.values} | self._dependent_settings()
        return [
            {name: values[index] for name, values in varied.items()} | row
            for index, report in enumerate(self.reports)
            for row in report.rows
        ]

    @property
    def notes(self) -> list[str]:
        """The notes of all reports. A note that holds at only some values names those values."""
        values_of: dict[str, list[str]] = {}
        for value, report in zip(self.values, self.reports, strict=True):
            for note in report.notes:
                values_of.setdefault(note, []).append(_shown(value))
        dependent = "; ".join(
            f"{name} {', '.join(map(_shown, values))}"
            for name, values in self._dependent_settings().items()
            if None not in values
        )
        own = [*self._own_notes, dependent and f"These change with {self.setting}: {dependent}."]
        return [note for note in own if note] + [
            note if len(at) == len(self.values) else f"At {self.setting} {', '.join(at)}: {note}"
            for note, at in values_of.items()
        ]

    @property
    def settings(self) -> dict[str, Any]:
        """The settings that the reports share, with the sweep's "setting" and "values"."""
        first, varied = self.reports[0].settings, {self.setting, *self._dependent_settings()}
        scenario = {name: value for name, value in first["scenario"].items() if name not in varied}
        # Where `self.values` names a table's file, the reports hold its numbers.
        values = [report.settings["scenario"].get(self.setting) for report in self.reports]
        return first | {"scenario": scenario, "setting": self.setting, "values": values}

    def __getitem__(self, policy: str) -> list[Row]:
        rows = [row for row in self.rows if row["policy"] == policy]
        if not rows:
            raise KeyError(f"no policy {policy!r} in the sweep; it has {', '.join(self._policies())}")
        return rows

    def __repr__(self) -> str:
        title, *notes = self._captions()
        return "\n\n".join([title, self._table(None).as_text(), printable("\n".join(notes))])

    def plot(self, columns: Sequence[str] | None = None) -> Figure:
        """Draw each policy's curve against the setting, in a band of its 95% interval.

        The scores have their paired intervals. The reward, the efficiencies, the sum rate, the powers and
        your own measures have unpaired intervals over drops, so their bands may overlap where the policies
        differ clearly. Other columns, such as delays and percentiles, have no interval and no band.

        Args:
            columns: The keys of a row that get a panel each; by default the main measure, a score and your
                own measures.

        Returns:
            A Matplotlib figure, which opens no window.
        """
        shown = self._columns(columns)
        pair = self.reports[0]._scoring.trade_off if columns is None else None
        trade_off = self._columns(pair) if pair and pair[0] in self.reports[0].rows[0] else []
        figure, (axes,) = new_figure(1, len(shown) + (1 if trade_off else 0), (4.8, 4.2))
        is_numeric = all(isinstance(value, int | float) for value in self.values)
        positions = np.array(self.values if is_numeric else range(len(self.values)), float)
        styles, draw = curve_styles(self._policies()), draw_curve if is_numeric else draw_points
        side_by_side = (np.arange(len(styles)) + 0.5) / len(styles) - 0.5
        shifts = dict(zip(styles, side_by_side * (0 if is_numeric else 0.6), strict=True))
        ticks_fit = np.diff(np.sort(positions)).min(initial=np.inf) > np.ptp(positions) / 8.5
        for panel, column in zip(axes, shown, strict=False):
            for policy, style in styles.items():
                by_value = [_row_with_intervals(report, policy) for report in self.reports]
                draw(panel, positions + shifts[policy], by_value, column, style)
            panel.set(xlabel=setting_label(self.setting), ylabel=as_text(column.heading.replace("\n", " ")))
            if not is_numeric or ticks_fit:
                panel.set_xticks(positions, [as_text(_shown(value)) for value in self.values])
        if trade_off:
            self._draw_trade_off(axes[-1], trade_off[0], trade_off[1], styles)
        names = [as_text(policy) for policy in styles]
        figure.legend(
            axes[0].get_legend_handles_labels()[0],
            names,
            loc="outside lower center",
            ncols=2 * len(shown),
            frameon=False,
            handlelength=3.2,
        )
        return figure

    def save(self, folder: PathLike) -> None:
        """Write sweep.json, .csv, .png, .pdf, .md and .tex, and sweep_by_drop.csv, over earlier ones.

        Args:
            folder: The folder for the files. It is created if it does not exist.
        """
        folder = Path(folder).expanduser()
        write_rows(folder / "sweep", self.rows, self.notes, self.settings, self.plot())
        self._write_tables(folder / "sweep")
        pairs = zip(self.values, self.reports, strict=True)
        write_csv(
            folder / "sweep_by_drop.csv",
            ({self.setting: x} | row for x, one in pairs for row in one._drop_rows()),
        )

    def _draw_trade_off(self, panel: Axes, lost: Column, saved: Column, styles: dict[str, Any]) -> None:
        """Draw a curve for each policy that saves energy, and label the best curve's points by value."""
        for policy, style in styles.items():
            rows = [row for row in self[policy] if None not in (row.get(lost.key), row.get(saved.key))]
            points = [(row[lost.key], row[saved.key]) for row in rows]
            if any(y > 0 for _, y in points):
                for row, point in zip(rows, points, strict=True) if not panel.lines else ():
                    panel.annotate(
                        _shown(row[self.setting]),
                        point,
                        xytext=(-4, 5),
                        textcoords="offset points",
                        ha="right",
                    )
                panel.plot(*zip(*points, strict=True), **style)
        panel.set(xlabel=lost.heading.replace("\n", " "), ylabel=saved.heading.replace("\n", " "))
        panel.margins(0.12)

    def _dependent_settings(self) -> dict[str, list[Any]]:
        """Find the other settings that differ between the values, such as a channel model's defaults."""
        varied = varied_settings([report.settings["scenario"] for report in self.reports])
        return {name: values for name, values in varied.items() if name != self.setting}

    def _policies(self) -> list[str]:
        """List the policies by their mean rank over the values, with the best first."""
        ranks: dict[str, list[int]] = {}
        for report in self.reports:
            for rank, row in enumerate(report.rows):
                ranks.setdefault(row["policy"], []).append(rank)
        return sorted(ranks, key=lambda policy: -np.mean(ranks[policy]))

    def _columns(self, keys: Sequence[str] | None) -> list[Column]:
        report = next(
            (one for one in self.reports if one.settings.get("certified") is False), self.reports[0]
        )
        if keys is not None:
            return report._columns(keys)
        main = Column("reward", "reward", 1, 3) if self.setting == "objective" else report._columns(None)[0]
        return [main, *report._columns(report._scoring.curve_key), *own_columns(report.settings)]

    def _table(self, keys: Sequence[str] | None) -> Table:
        """Build a table with a column for each value, and a block of lines for each measure."""
        by_value = [{row["policy"]: row for row in report.rows} for report in self.reports]
        lines = []
        for column in self._columns(keys):
            fitted = [column.fitted_to(report.rows) for report in self.reports]
            lines.append([column.heading.replace("\n", " ") + ":", *[""] * len(by_value)])
            for name in self._policies():
                cells = (one.cell(rows.get(name, {})) for one, rows in zip(fitted, by_value, strict=True))
                lines.append([name, *cells])
        return Table([self.setting, *map(_shown, self.values)], lines)

    def _captions(self) -> list[str]:
        settings = self.reports[0].settings
        title = f"By {self.setting}, each on {drops_played(settings)} of {settings['frames']} frames"
        return [title, "± gives a 95% interval over drops, paired for percentages.", *self.notes]


def varied_settings(scenarios: list[dict[str, Any]]) -> dict[str, list[Any]]:
    """Return the settings that differ between the scenarios, each with its value in every scenario."""
    by_name = {name: [one.get(name) for one in scenarios] for scenario in scenarios for name in scenario}
    return {name: values for name, values in by_name.items() if any(one != values[0] for one in values)}


def _row_with_intervals(report: Report, policy: str) -> Row:
    """Return a policy's row with the unpaired intervals, which tables leave out; empty if it has no row."""
    if policy not in report.by_drop:
        return {}
    by_drop = report.by_drop[policy]
    intervals = {f"{total}_interval": mean_interval(by_drop[total]) for total in TOTALS}
    _, half_width_percent = percent(by_drop["sum_rate"], by_drop["consumed_power_w"])
    intervals["bits_per_joule_interval"] = half_width_percent and half_width_percent / 100
    return report[policy] | intervals


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
