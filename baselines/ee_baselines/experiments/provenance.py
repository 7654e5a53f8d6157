"""What produced a result: the versions of the libraries, and the identity of this code."""

import functools
import hashlib
import platform
import sys
from importlib.metadata import version
from pathlib import Path

LIBRARIES = ("ee-gym", "gymnasium", "numpy", "numba", "scipy", "cvxpy", "stable-baselines3", "torch")


@functools.cache
def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in LIBRARIES}


@functools.cache
def code_fingerprint(module: str) -> str:
    """Hash the source that `module` can reach. Unlike a version number, this changes with every edit."""
    content = hashlib.sha256()
    for package in sorted({"ee_gym", "ee_baselines", module.partition(".")[0]}):
        for path in sorted(Path(str(sys.modules[package].__file__)).parent.rglob("*.py")):
            content.update(path.read_text(encoding="utf-8").encode())  # As text, so line ends do not count.
    return content.hexdigest()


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
