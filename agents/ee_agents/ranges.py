"""Training over ranges of settings, and telling whether an env lies within what a run has seen."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ee_gym import checks, limits
from ee_gym.scenario import FIELDS, Scenario

SCENARIOS_PER_ROUND = 8
END_SHARE = 0.1
"""Draws from this far beyond each end are moved onto it, where a network would otherwise be at its worst."""
SIMILAR_DB = 1.0
"""A limit on a subcarrier this near to the one in training counts as the same."""
CAN_VARY = (
    "site_distance_m",
    "p_max_dbm",
    "p_out_dbm",
    "shadowing_db",
    "path_loss_exponent",
    "amplifier_factor",
)
Ranges = dict[str, list[float]]


def check_ranges(given: Mapping[str, Sequence[float]], scenario: Scenario) -> Ranges:
    ranges: Ranges = {}
    for key, ends in given.items():
        name = checks.choice("setting to vary", key, CAN_VARY)
        ranges[name] = checks.array(name, ends).tolist()
        if np.shape(ends) != (2,) or ends[0] > ends[1]:
            raise ValueError(f"the range of {name} must be (lowest, highest), got {ends}")
        if not scenario.uses(name):
            raise ValueError(f"{name} cannot vary: it has no effect on own channels")
        for end in ends:
            scenario.replace(**{name: end})
    return ranges


def draw_scenarios(scenario: Scenario, ranges: Ranges, rng: np.random.Generator) -> list[Scenario]:
    """Settings for one round. If the env is isolated, so are half of those with a range for p_out_dbm."""
    if not ranges:
        return [scenario]
    # One draw from each of equal strata, so that every round covers every range.
    count, draws = SCENARIOS_PER_ROUND, {}
    for name, ends in sorted(ranges.items()):
        place = (rng.permutation(count) + rng.random(count)) / count
        draws[name] = np.interp(place, [END_SHARE, 1 - END_SHARE], ends).tolist()
    if scenario.p_out_dbm is None and "p_out_dbm" in draws:
        draws["p_out_dbm"][::2] = [None] * (count // 2)
    return [
        scenario.replace(**{name: values[index] for name, values in draws.items()}) for index in range(count)
    ]


def structure(settings: Mapping[str, Any], is_flat: bool) -> dict[str, Any]:
    """What fixes the sizes of a network's inputs and outputs."""
    defaults: dict[str, Any] = {name: field.default for name, field in FIELDS.items()}
    settings = defaults | dict(settings)
    return {
        "n_cells": settings["n_cells"],
        "users_per_cell": np.resize(
            settings["users_per_cell"], checks.integer("n_cells", settings["n_cells"], 1, limits.MAX_CELLS)
        ).tolist(),
        "n_subcarriers": settings["n_subcarriers"] if is_flat else None,
        "scheduling": settings["scheduling"],
        "stale reports": bool(settings["delay_frames"] or settings["estimation_error"]),
        "traffic": settings["arrival_rate_bps"] is not None,
    }


def unfamiliar_settings(trained: Mapping[str, Any], ranges: Ranges, scenario: Scenario) -> list[str]:
    """A phrase for each setting of `scenario` that lies outside a run's training."""
    now, phrases = scenario.settings(), []
    # With more subcarriers the same budget is a lower limit on each, and that limit is what counts.
    shift_db = 10 * math.log10(now["n_subcarriers"] / trained["n_subcarriers"])
    for name, value in now.items():
        if (
            name in ("n_subcarriers", "users_per_cell", "episode_frames", "channel_part")
            or name not in trained
        ):
            continue
        if name == "p_max_dbm" and name not in ranges and shift_db:
            low, high = np.subtract(trained[name], SIMILAR_DB), np.add(trained[name], SIMILAR_DB)
        elif name in ranges:
            low, high = ranges[name]
        else:
            phrases += [f"{name} is {value}, not {trained[name]}"] * (value != trained[name])
            continue
        if name == "p_max_dbm":
            low, high = low + shift_db, high + shift_db
        if name == "p_out_dbm" and trained[name] is None:
            low = -math.inf  # Between its range and isolation.
        values = np.array(-math.inf if value is None else value)
        if (values < low).any() or (values > high).any():
            phrases.append(f"{name} is {value}, outside {np.min(low):.4g} to {np.max(high):.4g}")
    return phrases
