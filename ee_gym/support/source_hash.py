"""A hash of the source code, for caches. Unlike a version number, it changes with every edit."""

import functools
import hashlib
import importlib
import itertools
from pathlib import Path

LOWER_PACKAGES = ("ee_gym", "ee_baselines")
"""The packages that others import, lowest first."""


@functools.cache
def source_hash(module: str) -> str:
    """Hash the package of `module`, with every package of ours that it may import."""
    package = module.partition(".")[0]
    imported = itertools.takewhile(lambda name: name != package, LOWER_PACKAGES)
    return hashlib.sha256(b"".join(map(_package_hash, (*imported, package)))).hexdigest()


@functools.cache
def _package_hash(package: str) -> bytes:
    content = hashlib.sha256()
    for path in sorted(Path(str(importlib.import_module(package).__file__)).parent.rglob("*.py")):
        content.update(path.read_text(encoding="utf-8").encode())  # As text, so line ends do not count.
    return content.digest()
