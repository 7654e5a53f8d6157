"""The `ee-gym` command. Bad input gets one line, and an error in the user's own code its traceback."""

import functools
import io
import sys
import traceback
import warnings
from collections.abc import Sequence

import click

from ee_agents.cli.commands import commands
from ee_agents.comparison.own.errors import is_marked
from ee_gym.support.terminal import IN_PLAIN_LETTERS


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    from ee_baselines import SolverError
    from ee_baselines.experiments.compilation import announcing_compilation

    warn_once = functools.cache(_say)  # A command may read one file or check one setting several times.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=IN_PLAIN_LETTERS)
    try:
        with warnings.catch_warnings(), announcing_compilation():
            warnings.showwarning = lambda message, *_, **__: warn_once(f"warning: {message}")
            # On Windows, click would take a list such as [2,3,4] for a pattern of file names.
            commands.main(arguments, "ee-gym", standalone_mode=False, windows_expand_args=False)
    except click.exceptions.NoArgsIsHelpError as error:
        print(error.format_message())
    except click.ClickException as error:
        _say(f"error: {error.format_message()}")
        return 2
    except click.Abort as abort:
        if is_marked(abort.__cause__):  # click takes any EOFError for an interruption.
            traceback.print_exception(abort.__cause__)
            return 1
        return _interrupted()
    except SystemError as error:  # Numba wraps an interruption that arrives while a kernel returns.
        if not _is_caused_by_interruption(error):
            raise
        return _interrupted()
    except (ValueError, TypeError, OSError, ImportError, MemoryError, SolverError) as error:
        if is_marked(error):
            traceback.print_exception(error)
        else:
            _say(f"error: {error or type(error).__name__}")
        return 1
    return 0


def _is_caused_by_interruption(error: BaseException | None) -> bool:
    return error is not None and (
        isinstance(error, KeyboardInterrupt) or _is_caused_by_interruption(error.__cause__)
    )


def _interrupted() -> int:
    _say("interrupted; a run goes on with train --resume --out FOLDER, and other work when run again")
    return 130


def _say(message: str) -> None:
    print("ee-gym:", *message.split(), file=sys.stderr)
