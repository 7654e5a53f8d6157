"""Marking the errors that users' own code raises, so that the command can show their traceback."""

import contextlib
import traceback
from collections.abc import Iterator

MARK = "This error comes from "
"""A note on the error starts with this text. Notes survive the pickling of an error in a worker."""


@contextlib.contextmanager
def marking_errors(source: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        mark(error, source)
        raise


def mark(error: BaseException, source: str) -> None:
    error.add_note(f"{MARK}{source}.")


def is_marked(error: BaseException | None) -> bool:
    return any(note.startswith(MARK) for note in getattr(error, "__notes__", ()))


def is_raised_by_ee_gym(error: BaseException) -> bool:
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return frame.f_globals.get("__name__", "").startswith(("ee_gym.", "ee_baselines.", "ee_agents."))
