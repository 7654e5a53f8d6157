"""Whether an env fits a run's network, and whether it lies within what that run has seen."""

import math
import textwrap
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ee_gym.scenario import FIELDS, Scenario, task_of
from ee_gym.support import checks, limits
from ee_gym.support.checks import Floats

SIMILAR_DB = 1.0
"""A power limit per subcarrier counts as the limit of the training if it is within this many dB."""
CHOICES = ("objective", "constraint", "channel_model")

NEVER_UNFAMILIAR = ("n_subcarriers", "users_per_cell", "episode_frames", "channel_part")

Ranges = dict[str, list[Any]]
"""Each setting that varies in training has its lowest and highest value, or for `CHOICES` its choices."""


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
    """Return a run's settings, with the defaults of the settings that were added after its release."""
    later = list(task_of(stored).fields())
    if "carrier_hz" in stored:  # The run used a built-in channel model.
        later += ["channel_model", "speed_mps"]
    return {name: FIELDS[name].default for name in later} | dict(stored)


def outside_training_range(
    trained: Mapping[str, Any], ranges: Ranges, scenario: Scenario, ignored: Collection[str] = ()
) -> list[str]:
    """Return a phrase for each setting of `scenario` that lies outside a run's training.

    The run had the settings `trained`, and varied some of them over `ranges`.
    """
    now, trained = scenario.settings(), completed(trained)
    ignored = {*ignored, *NEVER_UNFAMILIAR}
    if trained.get("channel_model") != now.get("channel_model"):
        # The phrase for the channel model covers all of the model's own settings.
        ignored |= scenario.source.fields().keys() - {"channel_model", "channels"}
    phrases = (
        _unfamiliar_setting(name, value, trained, ranges, scenario)
        for name, value in now.items()
        if name in trained and name not in ignored
    )
    return [phrase for phrase in phrases if phrase]


def _unfamiliar_setting(
    name: str, value: Any, trained: Mapping[str, Any], ranges: Ranges, scenario: Scenario
) -> str | None:
    """Return the phrase for one setting, or None if the training covers its value. So do the helpers."""
    if name == "p_max_dbm":
        return _outside_power_limits(value, trained, ranges, scenario.n_subcarriers)
    if name not in ranges:
        return _other_than_fixed(name, value, trained[name])
    if name in CHOICES:
        return _outside_choices(name, value, ranges[name])
    low, high = ranges[name]
    if name == "weights":
        return (
            None
            if value == trained[name]
            else _outside_weight_ratio(scenario.problem_template.weights, low, high)
        )
    if name == "p_out_dbm" and trained[name] is None:
        low = -math.inf  # The run also saw isolated clusters, so any weaker interference is covered.
    if_none = scenario.problem_template.static_power_w if name == "static_power_w" else -math.inf
    return _outside_interval(name, value, low, high, if_none)


def _other_than_fixed(name: str, value: Any, fixed: Any) -> str | None:
    return None if value == fixed else f"{name} is {_brief(value)}, not {_brief(fixed)}"


def _outside_choices(name: str, value: str, choices: list[str]) -> str | None:
    return None if value in choices else f"{name} is {value}, not {' or '.join(dict.fromkeys(choices))}"


def _outside_weight_ratio(weights: Floats, low: float, high: float) -> str | None:
    """Only the ratios between the weights matter to an agent."""
    if weights.max() * low > weights.min() * high:
        return f"weights differ by more than a factor of {high / low:g}"
    return None


def _outside_power_limits(
    p_max_dbm: Any, trained: Mapping[str, Any], ranges: Ranges, n_subcarriers: int
) -> str | None:
    """The limit per subcarrier is what matters, so the familiar budgets grow with the subcarriers."""
    nearest = np.clip(n_subcarriers, *ranges.get("n_subcarriers", [trained["n_subcarriers"]] * 2))
    shift_db = 10 * math.log10(n_subcarriers / nearest)
    if "p_max_dbm" in ranges:
        low, high = ranges["p_max_dbm"]
    elif shift_db:
        low, high = np.subtract(trained["p_max_dbm"], SIMILAR_DB), np.add(trained["p_max_dbm"], SIMILAR_DB)
    else:
        return _other_than_fixed("p_max_dbm", p_max_dbm, trained["p_max_dbm"])
    return _outside_interval("p_max_dbm", p_max_dbm, low + shift_db, high + shift_db)


def _outside_interval(name: str, value: Any, low: Any, high: Any, if_none: Any = -math.inf) -> str | None:
    """A `value` of None stands for the number or array `if_none`."""
    values = np.array(if_none if value is None else value)
    if (values < low).any() or (values > high).any():
        return f"{name} is {_brief(value)}, outside {np.min(low):.4g} to {np.max(high):.4g}"
    return None


def _brief(value: Any) -> str:
    rounded = float(f"{value:g}") if isinstance(value, float) else value
    return textwrap.shorten(str(rounded), 60, placeholder=" …")
