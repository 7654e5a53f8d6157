"""Policies as they are named on the command line."""

import os
import re
import runpy
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ee_agents
from ee_agents.comparison.own.errors import marking_errors
from ee_agents.training.shipped import KINDS
from ee_gym.scenario import Scenario


def read_policies(texts: Sequence[str]) -> dict[str, Any]:
    """Parse arguments of the form [NAME=]POLICY. Commas in POLICY separate its training seeds."""
    from ee_agents.comparison.given_policies import default_name

    named = {}
    for text in texts:
        name, _, source = text.partition("=") if "=" in text and not _exists(text) else ("", "", text)
        sources = [source] if _exists(re.sub(r"(?<=\.py):\w+$", "", source)) else source.split(",")
        name = name or default_name(sources[0])
        if name in named:
            raise ValueError(f"two policies are called {name!r}; name them, as in first={source}")
        seeds = [_import_policy(one) if ".py:" in one else one for one in sources]
        named[name] = seeds if len(seeds) > 1 else seeds[0]
    return named


def first_run(named: dict[str, Any]) -> Path | None:
    """Return the folder of the first policy that is a saved run, or None if no policy is a run."""
    from ee_agents.comparison.given_policies import baseline_named

    items = [one for item in named.values() for one in (item if isinstance(item, list) else [item])]
    paths = [Path(one).expanduser() for one in items if isinstance(one, str) and not baseline_named(one)]
    return next((path for path in paths if path.is_dir()), None)


def _exists(text: str) -> bool:
    return os.path.exists(os.path.expanduser(text))  # noqa: PTH110, PTH111  (Path raises on odd names)


def shipped_for(scenario: Scenario, kinds: Sequence[str] = KINDS) -> dict[str, Any]:
    """Load the shipped agents that fit the env, and warn only if no agent fits."""
    agents, reasons = {}, []
    for kind in kinds:
        try:
            with warnings.catch_warnings(action="ignore"):  # `compare` repeats any warning.
                agents[f"pretrained:{kind}"] = ee_agents.pretrained(kind, scenario)
        except ValueError as error:
            reasons.append(error)
    if not agents:
        warnings.warn(f"left out: {reasons[0]}", stacklevel=1)
    return agents


def _import_policy(source: str) -> Any:
    """Run the file of FILE.py:NAME, and return the object that it calls NAME."""
    file, _, name = source.rpartition(":")
    file = str(Path(file).expanduser())
    if not Path(file).is_file():
        raise FileNotFoundError(f"there is no file {file}")
    # As in a script, the file can import from its own folder. Its functions are pickled by value.
    sys.path.insert(0, str(Path(file).resolve().parent))
    with marking_errors(file):
        defined = runpy.run_path(file)
    if name not in defined:
        raise ValueError(f"{file} defines no {name!r}")
    return defined[name]
