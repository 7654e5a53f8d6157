"""Training over ranges of settings."""

from collections.abc import Mapping, Sequence

import numpy as np

from ee_agents.kinds.familiarity import Ranges
from ee_gym.scenario import Scenario
from ee_gym.support import checks

INNER = (0.1, 0.9)
"""Draws from beyond these shares are moved onto the ends, where a network would otherwise be at its worst."""
SIZES = ("n_cells", "users_per_cell")
SCALES = ("arrival_rate_bps", "static_power_w")
"""These span decades, and are drawn evenly in the logarithm."""
CAN_VARY = (
    *SIZES,
    *SCALES,
    "min_rate_bps",
    "site_distance_m",
    "p_max_dbm",
    "p_out_dbm",
    "shadowing_db",
    "path_loss_exponent",
    "amplifier_factor",
)


def check_ranges(given: Mapping[str, Sequence[float]], scenario: Scenario) -> Ranges:
    ranges: Ranges = {}
    for key, ends in given.items():
        name = checks.choice("setting to vary", key, CAN_VARY)
        ranges[name] = checks.array(name, ends).tolist()
        if np.shape(ends) != (2,) or ends[0] > ends[1]:
            raise ValueError(f"the range of {name} must be (lowest, highest), got {ends}")
        if not scenario.uses(name) or name in scenario.source.sizes:
            where = "on own channels" if scenario.source.sizes and "rate" not in name else "in this env"
            raise ValueError(f"{name} cannot vary: it has no effect {where}")
        if name in SCALES and ends[0] <= 0:
            raise ValueError(f"the range of {name} must start above 0, got {ends}")
        for end in ends:
            scenario.replace(**{name: end})
    return ranges


def draw_scenarios(
    scenario: Scenario, ranges: Ranges, count: int, rng: np.random.Generator
) -> list[Scenario]:
    """Settings for one round. If the env is isolated, so are half of those with a range for p_out_dbm."""
    if not ranges:
        return [scenario]
    # One draw from each of equal strata, so that every round covers every range.
    draws = {}
    for name, ends in sorted(ranges.items()):
        place = (rng.permutation(count) + rng.random(count)) / count
        if name in SIZES:  # Even in the logarithm: one user more matters most where there are few.
            sizes = np.exp(np.interp(place, [0, 1], np.log([ends[0], ends[1] + 1])))
            draws[name] = np.clip(sizes, ends[0], ends[1]).astype(int).tolist()
        else:
            share, (low, high) = np.interp(place, INNER, [0, 1]), ends
            values = low * (high / low) ** share if name in SCALES else np.interp(place, INNER, ends)
            draws[name] = values.tolist()
    if scenario.settings().get("p_out_dbm") is None and "p_out_dbm" in draws:
        draws["p_out_dbm"][::2] = [None] * (count // 2)
    return [
        scenario.replace(**{name: values[index] for name, values in draws.items()}) for index in range(count)
    ]
