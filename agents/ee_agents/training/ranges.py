"""Training over ranges of settings."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ee_agents.kinds.familiarity import CHOICES, Ranges
from ee_gym.scenario import Scenario
from ee_gym.support import checks

INNER = (0.1, 0.9)
"""Draws from beyond these shares are moved onto the ends, where a network would otherwise be at its worst."""
SIZES = ("n_cells", "users_per_cell", "n_subcarriers")
SCALES = ("arrival_rate_bps", "static_power_w")
"""These span decades, and are drawn evenly in the logarithm."""
CAN_VARY = (
    *SIZES,
    *SCALES,
    *CHOICES,
    "weights",
    "min_rate_bps",
    "site_distance_m",
    "p_max_dbm",
    "p_out_dbm",
    "shadowing_db",
    "path_loss_exponent",
    "amplifier_factor",
)


def check_ranges(given: Mapping[str, Sequence[Any]], scenario: Scenario) -> Ranges:
    ranges: Ranges = {}
    for key, values in given.items():
        name = checks.choice("setting to vary", key, CAN_VARY)
        if not scenario.uses(name) or name in scenario.source.sizes:
            where = "on own channels" if scenario.source.sizes and "rate" not in name else "in this env"
            raise ValueError(f"{name} cannot vary: it has no effect {where}")
        ranges[name] = (
            _check_choices(name, values, scenario) if name in CHOICES else _check_ends(name, values)
        )
    models = [{"channel_model": model} for model in ranges.get("channel_model", ())] or [{}]
    for name, values in ranges.items():
        for model, value in itertools.product(models, values):
            scenario.replace(**model | {name: value})
    return ranges


def _check_choices(name: str, choices: Sequence[Any], scenario: Scenario) -> list[str]:
    if np.ndim(choices) != 1 or not len(choices):
        raise ValueError(f"{name} varies over a list of choices, got {choices!r}")
    return [scenario.replace(**{name: choice}).settings()[name] for choice in choices]


def _check_ends(name: str, given: Sequence[Any]) -> list[float]:
    ends = checks.array(name, given)
    if ends.shape != (2,) or ends[0] > ends[1]:
        raise ValueError(f"the range of {name} must be (lowest, highest), got {given}")
    if name in (*SCALES, "weights") and ends[0] <= 0:
        raise ValueError(f"the range of {name} must start above 0, got {given}")
    return ends.tolist()


def draw_scenarios(
    scenario: Scenario, ranges: Ranges, count: int, rng: np.random.Generator
) -> list[Scenario]:
    """Settings for one round. If the env is isolated, so are half of those with a range for p_out_dbm."""
    if not ranges:
        return [scenario]
    # One draw from each of equal strata, so that every round covers every range.
    draws: dict[str, list[Any]] = {}
    for name, ends in sorted(ranges.items()):
        place = (rng.permutation(count) + rng.random(count)) / count
        if name in CHOICES:
            draws[name] = [ends[int(one * len(ends))] for one in place]
        elif name in SIZES:  # Even in the logarithm: one user more matters most where there are few.
            sizes = np.exp(np.interp(place, [0, 1], np.log([ends[0], ends[1] + 1])))
            draws[name] = np.clip(sizes, ends[0], ends[1]).astype(int).tolist()
        elif name != "weights":
            share, (low, high) = np.interp(place, INNER, [0, 1]), ends
            values = low * (high / low) ** share if name in SCALES else np.interp(place, INNER, ends)
            draws[name] = values.tolist()
    if scenario.settings().get("p_out_dbm") is None and "p_out_dbm" in draws:
        draws["p_out_dbm"][::2] = [None] * (count // 2)
    scenarios = [
        scenario.replace(**{name: values[index] for name, values in draws.items()}) for index in range(count)
    ]
    if "weights" in ranges:
        return [_reweighted(one, ranges["weights"], rng) for one in scenarios]
    return scenarios


def _reweighted(scenario: Scenario, ends: list[float], rng: np.random.Generator) -> Scenario:
    """Half of the scenarios keep the env's weights. In the others each user draws its own."""
    low, high = np.log(ends)
    weights = np.exp(rng.uniform(low, high, len(scenario.serving)))
    return scenario.replace(weights=weights) if rng.random() < 0.5 else scenario
