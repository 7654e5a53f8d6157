"""Rows as tables."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ee_gym.support.files import Row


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


def as_text_table(rows: list[Row], columns: Sequence[Column]) -> str:
    columns = [column for column in columns if any(row[column.key] is not None for row in rows)]
    table = Table("policy", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column in columns:
        table.add_column(column.heading, justify="right")
    for row in rows:
        table.add_row(Text(row["policy"]), *(column.cell(row) for column in columns))
    console = Console(width=10_000, color_system=None, force_jupyter=False)
    with console.capture() as capture:
        console.print(table)
    return "\n".join(line.rstrip() for line in capture.get().splitlines())
