"""Whether an env fits a run's network, and whether it lies within the run's training range.

That range is what the run was trained on, or for shipped weights what they were measured on.
"""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from ee_agents.learning.measured_ranges import Coverage, Ranges, measured_for
from ee_gym.scenario import FIELDS, Scenario, source_of, task_in, task_of
from ee_gym.support import checks, limits
from ee_gym.support.checks import Floats

CHOICES = ("objective", "constraint", "channel_model")
"""In training these settings vary over a list of choices, and the others between two ends."""
PER_SUBCARRIER = ("static_power_w", "amplifier_factor", "weights")
"""A `Problem` holds these settings with a row for each subcarrier."""
ROUNDING = 1e-9


def structure(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that may fix the sizes of a network's inputs and outputs."""
    defaults: dict[str, Any] = {name: field.default for name, field in FIELDS.items()}
    settings = defaults | dict(settings)
    return {
        "n_cells": settings["n_cells"],
        "users_per_cell": np.resize(
            settings["users_per_cell"], checks.integer("n_cells", settings["n_cells"], 1, limits.MAX_CELLS)
        ).tolist(),
        "n_subcarriers": settings["n_subcarriers"],
        "scheduling": settings["scheduling"],
        "stale reports": bool(settings["delay_frames"] or settings["estimation_error"]),
        "the task": task_of(settings).title,
    }


def completed(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return a run's settings, with the default of each that it lacks, as one of a later release."""
    fields = FIELDS | source_of(stored).fields()
    return {name: field.default for name, field in fields.items()} | dict(stored)


def outside_training_range(trained: Mapping[str, Any], ranges: Ranges, scenario: Scenario) -> list[str]:
    """Return a phrase for each setting of `scenario` that lies outside a run's training range.

    The run had the settings `trained`, and varied some of them over `ranges`.
    """
    shift_db = power_shift_db(completed(trained), ranges, scenario.n_subcarriers)
    by_coverage = [
        _outside_coverage(completed(trained), _with_power_shifted(coverage, shift_db), scenario)
        for coverage in coverages_of(trained, ranges)
    ]
    nearest = min(by_coverage, key=lambda phrases: ("channel_model" in phrases, len(phrases)))
    return list(nearest.values())


def coverages_of(trained: Mapping[str, Any], varied: Ranges) -> list[Coverage]:
    """Return the parts of a run's training range, in the settings that are not fixed.

    Training gives all stations and users the same value of a setting, except for their weights.
    """
    ranges, ratios = dict(varied), {}
    if "weights" in ranges:  # Only the ratios between the weights matter to an agent.
        low, high = ranges.pop("weights")
        ratios["weights"] = high / low
    measured = [Coverage(ranges | one.ranges, ratios | one.ratios) for one in measured_for(trained, varied)]
    return measured or [Coverage(ranges, ratios)]


def power_shift_db(trained: Mapping[str, Any], varied: Ranges, n_subcarriers: int) -> float:
    """Return how far a range of p_max_dbm moves, to keep the limits per subcarrier of the training."""
    nearest = np.clip(n_subcarriers, *varied.get("n_subcarriers", [trained["n_subcarriers"]] * 2))
    return 10 * math.log10(n_subcarriers / nearest)


def _with_power_shifted(coverage: Coverage, shift_db: float) -> Coverage:
    if "p_max_dbm" not in coverage.ranges:
        return coverage
    shifted = [end + shift_db for end in coverage.ranges["p_max_dbm"]]
    return Coverage(coverage.ranges | {"p_max_dbm": shifted}, coverage.ratios)


def _outside_coverage(trained: Mapping[str, Any], coverage: Coverage, scenario: Scenario) -> dict[str, str]:
    """Return the phrases by the setting's name."""
    now = scenario.settings()
    now.pop("channel_part", None)  # An agent is meant to train on one part of a file, and act on another.
    if model := now.get("channel_model"):
        if model not in coverage.ranges.get("channel_model", [trained["channel_model"]]):
            # The phrase for the channel model stands for all of the model's own settings.
            for name in scenario.source.fields().keys() - {"channel_model"}:
                del now[name]
        elif model != trained["channel_model"]:
            trained = _under_channel_model(trained, model)

    phrases = {}
    for name, value in now.items():
        if name == "episode_frames":
            phrase = _outside_episode_length(value, trained)
        elif name not in coverage.ranges and name not in coverage.ratios:
            phrase = _other_than_fixed(name, value, trained[name])
        elif isinstance(value, str):
            phrase = _outside_choices(name, value, coverage.ranges[name])
        else:
            phrase = _outside_interval(name, value, trained, coverage, scenario)
            if not phrase and value != trained[name]:
                phrase = _too_unequal(name, scenario, coverage.ratios.get(name, 1))
        if phrase:
            phrases[name] = phrase
    return phrases


def _under_channel_model(trained: Mapping[str, Any], model: str) -> dict[str, Any]:
    """Return the settings with which a run met another model: those left at a default take the model's."""
    own, other = source_of(trained).fields(), source_of({"channel_model": model}).fields()
    chosen = {name for name, field in own.items() if trained[name] != field.default}
    return dict(trained) | {name: field.default for name, field in other.items() if name not in chosen}


def _outside_episode_length(frames: int, trained: Mapping[str, Any]) -> str | None:
    """Return the phrase for the setting, or None if it is within the range. So do the functions below."""
    task, trained_frames = task_in(trained).name, trained["episode_frames"]
    if task == "full_buffers":  # No frame depends on an earlier action.
        return None
    if task in ("traffic", "sleep") and frames < trained_frames:  # It is the start of a training episode.
        return None
    return _other_than_fixed("episode_frames", frames, trained_frames)


def _other_than_fixed(name: str, value: Any, fixed: Any) -> str | None:
    return None if value == fixed else f"{name} is {_brief(value)}, not {_brief(fixed)}"


def _outside_choices(name: str, value: str, choices: list[str]) -> str | None:
    return None if value in choices else f"{name} is {value}, not {' or '.join(dict.fromkeys(choices))}"


def _outside_interval(
    name: str, value: Any, trained: Mapping[str, Any], coverage: Coverage, scenario: Scenario
) -> str | None:
    if name not in coverage.ranges:
        return None
    low, high = coverage.ranges[name]
    if name == "p_out_dbm" and trained[name] is None:
        low = -math.inf  # The run also saw isolated clusters, so any weaker interference is covered.
    values = _numbers(name, scenario)
    if values.min() < low or values.max() > high:
        covered = f"not {low:.4g}" if low == high else f"outside {low:.4g} to {high:.4g}"
        return f"{name} is {_brief(value)}, {covered}"
    return None


def _too_unequal(name: str, scenario: Scenario, ratio: float) -> str | None:
    values = _numbers(name, scenario)
    if name in PER_SUBCARRIER and (values != values[0]).any():
        return f"{name} is not the same on all subcarriers"
    if ratio == 1 and values.min() != values.max():
        return f"{name} is {_brief(scenario.settings()[name])}, not one number for all"
    if 1 < ratio < math.inf and values.max() / ratio > values.min() * (1 + ROUNDING):
        subject = name if name == "weights" else f"the values of {name}"
        return f"{subject} differ by more than a factor of {ratio:g}"
    return None


def _numbers(name: str, scenario: Scenario) -> Floats:
    """Return a setting's numbers. None stands for the problem's own, or for -inf, as in p_out_dbm."""
    if name in PER_SUBCARRIER:
        return getattr(scenario.problem_template, name)
    value = scenario.settings()[name]
    return np.array(-math.inf if value is None else value, float)


def _brief(value: Any) -> str:
    rounded = float(f"{value:g}") if isinstance(value, float) else value
    return textwrap.shorten(str(rounded), 60, placeholder=" …")
