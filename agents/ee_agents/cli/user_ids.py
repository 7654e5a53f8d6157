"""The ids that users register, which a command takes as MODULE:ID."""

import importlib
import importlib.util
import sys
from pathlib import Path

import gymnasium as gym

from ee_agents.comparison.own.errors import marking_errors


def import_module_of(env_id: str, folder: Path) -> None:
    """Import the module that an id names, if it names one. It is installed, or lies in `folder`."""
    module, _, name = str(env_id).rpartition(":")
    if not module:
        return
    if module.endswith(".py") or not all(part.isidentifier() for part in module.split(".")):
        raise ValueError(f"the env {env_id!r} must name a module as import does, as in my_envs:{name}")
    # Unlike `python script.py`, an installed command does not look in the user's folder.
    if (place := str(folder.resolve())) not in sys.path:
        sys.path.append(place)
    if not _is_found(module):
        raise ModuleNotFoundError(f"the module of the env {env_id!r} is neither installed nor in {place}")
    with marking_errors(module):
        importlib.import_module(module)
    if module != "ee_gym" and name not in gym.registry:  # Our own ids may be spelled freely.
        raise ValueError(f"importing {module} did not register the id {name!r}; call gym.register in it")


def _is_found(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except ModuleNotFoundError:  # Its package is missing.
        return False
