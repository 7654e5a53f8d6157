"""Whether an env fits a run's network, and whether it lies within what that run has seen."""

import math
import textwrap
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ee_gym.scenario import FIELDS, Scenario, task_of
from ee_gym.support import checks, limits

SIMILAR_DB = 1.0
"""A limit on a subcarrier this near to the one in training counts as the same."""
CHOICES = ("objective", "constraint", "channel_model")

Ranges = dict[str, list[Any]]
"""For each setting that varies in training, its lowest and highest value, or for `CHOICES` a list of them."""


def structure(settings: Mapping[str, Any]) -> dict[str, Any]:
    """What may fix the sizes of a network's inputs and outputs."""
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
    """A run's settings, with the defaults of those that came after its release."""
    later = [*task_of(stored).fields(), *["channel_model", "speed_mps"] * ("carrier_hz" in stored)]
    return {name: FIELDS[name].default for name in later} | dict(stored)


def unfamiliar_settings(
    trained: Mapping[str, Any], ranges: Ranges, scenario: Scenario, ignored: Collection[str] = ()
) -> list[str]:
    """A phrase for each setting of `scenario` that lies outside a run's training."""
    now, phrases = scenario.settings(), []
    trained = completed(trained)
    if trained.get("channel_model") != now.get("channel_model"):  # Then that is all there is to say of it.
        ignored = {*ignored, *scenario.source.fields().keys() - {"channel_model", "channels"}}
    # With more subcarriers the same budget is a lower limit on each, and that limit is what counts.
    nearest = np.clip(now["n_subcarriers"], *ranges.get("n_subcarriers", [trained["n_subcarriers"]] * 2))
    shift_db = 10 * math.log10(now["n_subcarriers"] / nearest)
    for name, value in now.items():
        if (
            name in ("n_subcarriers", "users_per_cell", "episode_frames", "channel_part", *ignored)
            or name not in trained
        ):
            continue
        if name in ranges and name in CHOICES:
            if value not in ranges[name]:
                phrases.append(f"{name} is {value}, not {' or '.join(dict.fromkeys(ranges[name]))}")
            continue
        if name in ranges and name == "weights":  # Only their ratios matter.
            weights, (low, high) = scenario.network.weights, ranges[name]
            if weights.max() * low > weights.min() * high and value != trained[name]:
                phrases.append(f"weights differ by more than a factor of {high / low:g}")
            continue
        if name == "p_max_dbm" and name not in ranges and shift_db:
            low, high = np.subtract(trained[name], SIMILAR_DB), np.add(trained[name], SIMILAR_DB)
        elif name in ranges:
            low, high = ranges[name]
        else:
            phrases += [f"{name} is {_brief(value)}, not {_brief(trained[name])}"] * (value != trained[name])
            continue
        if name == "p_max_dbm":
            low, high = low + shift_db, high + shift_db
        if name == "p_out_dbm" and trained[name] is None:
            low = -math.inf  # Between its range and isolation.
        unset = scenario.network.static_power_w if name == "static_power_w" else -math.inf
        values = np.array(unset if value is None else value)
        if (values < low).any() or (values > high).any():
            phrases.append(f"{name} is {_brief(value)}, outside {np.min(low):.4g} to {np.max(high):.4g}")
    return phrases


def _brief(value: Any) -> str:
    rounded = float(f"{value:g}") if isinstance(value, float) else value
    return textwrap.shorten(str(rounded), 60, placeholder=" …")
