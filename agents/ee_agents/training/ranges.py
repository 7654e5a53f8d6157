"""Training over ranges of settings."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ee_agents.learning.training_range import CHOICES, Ranges
from ee_gym.scenario import Scenario
from ee_gym.support import checks

INNER_QUANTILES = (0.1, 0.9)
"""Draws outside these quantiles move to the ends of the range, where a network is least accurate."""
SIZES = ("n_cells", "users_per_cell", "n_subcarriers")
LOG_UNIFORM = ("arrival_rate_bps", "static_power_w")
"""These settings span decades, so they are drawn log-uniformly."""
CAN_VARY = (
    *SIZES,
    *LOG_UNIFORM,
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
    """Check the argument `vary` of `train`, and that the env accepts each end or choice in it."""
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
    if name in (*LOG_UNIFORM, "weights") and ends[0] <= 0:
        raise ValueError(f"the range of {name} must start above 0, got {given}")
    return ends.tolist()


def draw_scenarios(
    scenario: Scenario, ranges: Ranges, count: int, rng: np.random.Generator
) -> list[Scenario]:
    """Draw `count` scenarios from the `ranges` for one round, or return only `scenario` if nothing varies.

    If the env is isolated and p_out_dbm varies, half of the scenarios stay isolated.
    """
    if not ranges:
        return [scenario]
    # Stratified sampling, so that every round covers every range.
    draws: dict[str, list[Any]] = {}
    for name, ends in sorted(ranges.items()):
        quantile = (rng.permutation(count) + rng.random(count)) / count
        if name in CHOICES:
            draws[name] = [ends[int(one * len(ends))] for one in quantile]
        elif name in SIZES:  # Log-uniform: one more user matters most where there are few.
            sizes = np.exp(np.interp(quantile, [0, 1], np.log([ends[0], ends[1] + 1])))
            draws[name] = np.clip(sizes, ends[0], ends[1]).astype(int).tolist()
        elif name != "weights":
            fraction, (low, high) = np.interp(quantile, INNER_QUANTILES, [0, 1]), ends
            values = (
                low * (high / low) ** fraction
                if name in LOG_UNIFORM
                else np.interp(quantile, INNER_QUANTILES, ends)
            )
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
