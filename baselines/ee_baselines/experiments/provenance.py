"""What produced a result: the versions of the libraries, and the identity of this code."""

import functools
import platform
from importlib.metadata import version

LIBRARIES = ("ee-gym", "gymnasium", "numpy", "numba", "scipy", "cvxpy", "stable-baselines3", "torch")


@functools.cache
def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in LIBRARIES}


def differences_from(expected: dict[str, str]) -> list[str]:
    """Return a phrase for each library whose release differs. Builds and Python's patches do not count."""

    def release(name: str, text: str) -> str:
        return text.rpartition(".")[0] if name == "python" else text.partition("+")[0]

    own = versions()
    return [
        f"{name} {own[name]}, not {text}"
        for name, text in expected.items()
        if release(name, own[name]) != release(name, text)
    ]
