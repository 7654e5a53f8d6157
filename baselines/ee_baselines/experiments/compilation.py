"""Telling the user that a wait is due to the compilation of kernels."""

import contextlib
import functools
import sys

from numba.core import event

PACKAGES = ("ee_gym.", "ee_baselines.", "ee_agents.")
NOTICE = "ee-gym: compiling kernels. This can take a minute, and happens only once."


def announcing_compilation() -> contextlib.AbstractContextManager[object]:
    """Print a notice on standard error if one of our kernels is compiled within this context.

    Numba sends its event only when a kernel is not in the cache. A process prints the notice at most once.
    """
    return event.install_listener("numba:compile", _Listener())


class _Listener(event.Listener):
    def on_start(self, started: event.Event) -> None:
        # A user's own kernels may have no cache, and so may be compiled in every run.
        if str(started.data["dispatcher"].py_func.__module__).startswith(PACKAGES):
            _print_notice()

    def on_end(self, ended: event.Event) -> None:
        pass


@functools.cache
def _print_notice() -> None:
    print(NOTICE, file=sys.stderr, flush=True)
