"""The `ee-gym` command. Bad input gets one line, and an error in the user's own code its traceback."""

import io
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

import click

from ee_agents.cli.commands import commands
from ee_agents.comparison.own.errors import is_marked
from ee_gym.support.terminal import IN_PLAIN_LETTERS


def main(arguments: Sequence[str] | None = None) -> int:
    from numba.core import event

    from ee_baselines import SolverError

    class CompilationNotice(event.Listener):
        is_given = False

        def on_start(self, _: Any) -> None:
            if not self.is_given:
                _say("compiling; this takes up to half a minute, once")
                self.is_given = True

        def on_end(self, _: Any) -> None:
            pass

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=IN_PLAIN_LETTERS)
    try:
        with warnings.catch_warnings(), event.install_listener("numba:compile", CompilationNotice()):
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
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
        _say("interrupted; a run goes on with train --resume --out FOLDER, and other work when run again")
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError, SolverError) as error:
        if is_marked(error):
            traceback.print_exception(error)
        else:
            _say(f"error: {error or type(error).__name__}")
        return 1
    return 0


def _say(message: str) -> None:
    print("ee-gym:", *message.split(), file=sys.stderr)
