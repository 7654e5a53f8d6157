"""The progress bar of every long task."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from ee_baselines.experiments.compilation import announcing_compilation

_OPEN: ContextVar[Callable[..., None] | None] = ContextVar("open_bar", default=None)


@contextlib.contextmanager
def progress_bar(label: str, total: int | None, show: bool) -> Iterator[Callable[..., None]]:
    """Show a bar on standard error, and yield the function `update(done, note=None)`.

    A bar without a `total` vanishes at the end, and so is left out of logs. With `show`, the user is also
    told if kernels are compiled meanwhile.
    """
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        TextColumn("{task.fields[note]}", markup=False),
    )
    console = Console(stderr=True, quiet=not show)
    notice = announcing_compilation() if show else contextlib.nullcontext()
    show = show and (total is not None or console.is_interactive or console.is_jupyter)
    with notice, Progress(*columns, console=console, transient=total is None, disable=not show) as bar:
        task = bar.add_task(label, total=total, note="")

        def update(done: int | None, note: str | None = None) -> None:
            bar.update(task, completed=done)
            if note is not None:
                bar.update(task, note=note)

        token = _OPEN.set(update)
        try:
            yield update
        finally:
            _OPEN.reset(token)


def waiting(label: str, show: bool = True) -> contextlib.AbstractContextManager[Any]:
    """Show a bar for work of unknown length, unless another bar, shown or hidden, is already open."""
    return contextlib.nullcontext() if _OPEN.get() else progress_bar(label, None, show)


def add_note(text: str) -> None:
    """Show `text` beside the open bar, if there is a bar."""
    if update := _OPEN.get():
        update(None, text)
