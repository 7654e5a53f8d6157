"""Repeating a result: a report's or a sweep's JSON as the file of --scenario."""

import json
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from ee_gym.scenario import FIELDS, non_default_settings
from ee_gym.support import checks
from ee_gym.support.storage import encoding_of

MAX_REPORT_BYTES = 2**26
BOUND_KEYS = ("percent_of_optimum", "reward_bound", "score_bound")
"""A row has a value under one of these keys if the optimum or the upper bound was computed."""


class SavedReport(NamedTuple):
    path: Path
    scenario: dict[str, Any]
    """The env's settings. They are complete, so the report's env id is not needed."""
    options: dict[str, Any]
    """The drops, frames, seed, part and optimum of the comparison, by the names of their flags."""
    policies: list[str]
    setting: str | None
    """What a sweep varied over its `values`; None in a report of `compare`."""
    values: list[Any]
    version: str

    def summary(self, taken: dict[str, Any], is_env_changed: bool) -> str:
        """Say what a command takes from the report, and what it does not. `taken` is part of `options`."""
        exception = ", but for the ones given" if is_env_changed else ""
        sentences = [f"The env's settings are those of {self.path}{exception}."]
        if taken:
            sentences.append(f"It also gives {' '.join(_as_flag(*item) for item in taken.items())}.")
        left = [name for name in self.options if name not in taken]
        left += [f"policies ({', '.join(self.policies)}), nor any wrappers or measures of your own"]
        sentences.append(f"Not taken are its {', '.join(left)}.")
        if self.version != version("ee-gym"):
            sentences.append(f"It was made by ee-gym {self.version}, and this is {version('ee-gym')}.")
        return " ".join(sentences)


def _as_flag(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return f"--{name}" if value else f"--no-{name}"
    return f"--{name} {value}"


def is_json(path: Path) -> bool:
    """Return whether the file starts with a brace, which no TOML file does."""
    with path.open("rb") as file:
        head = file.read(512)
    return head.decode(encoding_of(head), errors="replace").lstrip().startswith("{")


def read_report(path: Path) -> SavedReport:
    from ee_agents.comparison.report import FORMAT  # It imports Matplotlib.

    if path.stat().st_size > MAX_REPORT_BYTES:
        raise ValueError(f"{path} is too large for a report: the limit is {MAX_REPORT_BYTES:,} bytes")
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged JSON: {error}") from None
    if not {"format", "settings", "rows"} <= content.keys():
        raise ValueError(
            f"{path} is JSON, but no report; --scenario takes TOML, or the comparison.json or sweep.json "
            "that compare or sweep saved"
        )
    if content["format"] != FORMAT:
        raise ValueError(
            f"{path} has report format {content['format']!r}, but this ee-gym reads {FORMAT}; upgrade ee-gym"
        )
    try:
        return _parse(path, content["settings"], content["rows"])
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is a damaged report ({error!r})") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _parse(path: Path, settings: dict[str, Any], rows: list[dict[str, Any]]) -> SavedReport:
    scenario, swept = settings["scenario"], settings.get("setting")
    for name in scenario.keys() - FIELDS.keys():
        raise ValueError(f"{checks.unknown_key('setting', name, FIELDS)}. A later ee-gym may have made it")
    has_bound = any(row.get(key) is not None for row in rows for key in BOUND_KEYS)
    options = {
        "drops": settings["drops"],
        "frames": settings["frames"],
        "seed": settings["seed"],
        "part": settings.get("part", "evaluation"),  # The first releases had no other.
        "optimum": has_bound or settings.get("certified") is not None,
    }
    return SavedReport(
        path=path,
        # A sweep's settings held at every value, even where another channel model has another default.
        scenario=scenario if swept else non_default_settings(scenario),
        options=options,
        policies=list(dict.fromkeys(str(row["policy"]) for row in rows)),
        setting=swept,
        values=list(settings["values"]) if swept else [],
        version=settings["versions"]["ee-gym"],
    )
