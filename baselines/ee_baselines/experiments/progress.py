"""The progress bar of every long task."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn


@contextlib.contextmanager
def progress_bar(label: str, total: int, show: bool) -> Iterator[Callable[..., None]]:
    """Yields `update(done, note=None)`. The bar goes to standard error."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        TextColumn("{task.fields[note]}", markup=False),
    )
    with Progress(*columns, console=Console(stderr=True, quiet=not show), disable=not show) as bar:
        task = bar.add_task(label, total=total, note="")

        def update(done: int, note: str | None = None) -> None:
            bar.update(task, completed=done)
            if note is not None:
                bar.update(task, note=note)

        yield update
