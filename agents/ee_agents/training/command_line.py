"""The command line that a run records."""

import json
import shlex
from collections.abc import Mapping
from typing import Any

from ee_agents.learning.training_range import CHOICES
from ee_agents.training.runs import Record
from ee_baselines.experiments.provenance import versions
from ee_gym.scenario import non_default_settings


def command_line(record: Record, defaults: Mapping[str, Any], out: str = "", then: str = "") -> str:
    """Return the commands that repeat a run, one for each of its stages, and a comment on what they cannot.

    Args:
        record: The run as it stands.
        defaults: The learner's default hyperparameters, which get no flag.
        out: The folder that the commands name. By default they name one only if there are several.
        then: A further command that went on from the run.
    """
    first_steps, *later_steps = (stage["steps"] for stage in _stages(record))
    first = ["ee-gym", "train", *_flags(record, first_steps, defaults)]
    if later_steps or out:
        out = out or "runs/repeated"
        first.append(f"--out={out}")
    resumes = [["ee-gym", "train", "--resume", f"--steps={steps}", f"--out={out}"] for steps in later_steps]
    commands = [shlex.join(words) for words in (first, *resumes)]
    line = " && ".join([*commands, then] if then else commands)
    remarks = _remarks(record)
    return f"{line} # {', and '.join(remarks)}" if remarks else line


def _stages(record: Record) -> list[dict[str, int]]:
    return [*record.earlier_stages, {"steps": record.steps, "steps_done": record.steps_done}]


def _flags(record: Record, steps: int, defaults: Mapping[str, Any]) -> list[str]:
    values = (
        {"algorithm": record.algorithm, "steps": steps, "seed": record.seed}
        | {name: value for name, value in record.options.items() if value != defaults[name]}
        | non_default_settings(record.scenario)
    )
    flags = [
        f"--{name.replace('_', '-')}={value if isinstance(value, str) else json.dumps(value)}"
        for name, value in values.items()
    ]
    for name, span in record.vary.items():
        text = ",".join(span) if name in CHOICES else f"{span[0]:.15g}:{span[1]:.15g}"
        flags.append(f"--vary={name}={text}")
    return flags


def _remarks(record: Record) -> list[str]:
    """Return the ways in which the run differs from what its commands would make."""
    remarks = [
        f"stopped after {stage['steps_done']:,} of {stage['steps']:,} steps"
        for stage in _stages(record)
        if stage["steps_done"] < stage["steps"]
    ]
    if (release := record.versions.get("ee-gym")) != versions()["ee-gym"]:
        remarks.append(f"begun with ee-gym {release}")
    return remarks
