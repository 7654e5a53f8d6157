"""Where the shipped weights were measured to be good, which may be more or less than they were trained on.

benchmarks/training_ranges.py checks this table. Weights that it does not list have their training range.
"""

import functools
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

Ranges = dict[str, list[Any]]
"""Each setting has its lowest and highest value, or if it is a word, its choices."""


class Coverage(NamedTuple):
    """The values of some settings for which an agent needs no warning."""

    ranges: Ranges
    ratios: dict[str, float]
    """The largest ratio between a setting's values for different stations or users. Otherwise it is 1."""


EITHER_SCHEDULING = {"scheduling": ["rule", "agent"]}
SIZES = {"n_cells": [2, 19], "n_subcarriers": [4, 64]}
URBAN = {
    "static_power_w": [0.25, 2.6],
    "amplifier_factor": [3.8, 4.7],
    "p_out_dbm": [-40, 26.02],
    "speed_mps": [0, 3 / 3.6],
}
"""From the paper's values to those of EEClusterUrban-v0."""
ANY_LOADS = {"load_profile": math.inf}
WIDE_RANGES = EITHER_SCHEDULING | SIZES | URBAN
UNEQUAL_CELLS: dict[str, float] = {"users_per_cell": 10, "static_power_w": 3}

REINFORCE_WITH_EITHER_RATE = (
    Coverage(WIDE_RANGES | {"channel_model": ["paper"]}, UNEQUAL_CELLS),
    Coverage(WIDE_RANGES | {"channel_model": ["uma"], "site_distance_m": [300, 500]}, UNEQUAL_CELLS),
)
REINFORCE = (
    *REINFORCE_WITH_EITHER_RATE,
    # The paper's figures reach further in power, where the weights fail with close sites or the per-BS limit.
    Coverage(
        {
            "channel_model": ["paper"],
            "constraint": ["per_subcarrier"],
            "site_distance_m": [1732, 1732],
            "p_max_dbm": [-10, 50],
            "p_out_dbm": [-40, 40],
        },
        {},
    ),
)
GRAPH = (
    Coverage(
        WIDE_RANGES
        | {
            "constraint": ["per_subcarrier", "per_bs"],
            "channel_model": ["paper", "uma", "umi", "rma"],
            "site_distance_m": [200, 1732],
        },
        UNEQUAL_CELLS | {"weights": 4},
    ),
    Coverage(URBAN | {"channel_model": ["rma"], "site_distance_m": [5000, 5000], "n_cells": [3, 7]}, {}),
    Coverage({"static_power_w": [0.05, 5], "p_out_dbm": [-40, 20]}, {"static_power_w": 100}),
)
HYBRID = (Coverage({"n_subcarriers": [4, 64]}, {}),)
PPO = (Coverage({"n_subcarriers": [4, 64], "p_out_dbm": [-20, 20]}, {}),)
EFFICIENCIES = ("gee", "sum_ee", "prod_ee")

MEASURED: dict[str, tuple[Coverage, ...]] = {
    "reinforce": REINFORCE,
    "reinforce-cqi": REINFORCE_WITH_EITHER_RATE,
    "reinforce-traffic": (
        Coverage(
            EITHER_SCHEDULING | {"n_cells": [2, 7], "users_per_cell": [1, 3], "arrival_rate_bps": [1e5, 2e6]},
            ANY_LOADS,
        ),
    ),
    "reinforce-traffic-urban": (
        Coverage(EITHER_SCHEDULING | {"n_cells": [2, 3], "users_per_cell": [1, 3]}, ANY_LOADS),
    ),
    "reinforce-sleep": (Coverage({"n_cells": [3, 21]}, ANY_LOADS),),
    "ppo-traffic": (
        Coverage({"arrival_rate_bps": [1e5, 1e6], "p_out_dbm": [-40, 0]}, {"static_power_w": 3}),
    ),
    **{f"ppo-{objective}": PPO for objective in EFFICIENCIES},
    **{f"hybrid-{objective}": HYBRID for objective in EFFICIENCIES},
    **{f"graph-{objective}": GRAPH for objective in (*EFFICIENCIES, "sum_rate")},
}
"""By the folder of the weights. An env must lie within one coverage, whose ranges replace the training's."""


def measured_for(trained: Mapping[str, Any], varied: Ranges) -> tuple[Coverage, ...]:
    """Return what was measured of the shipped run with these settings and ranges; nothing for other runs."""
    for name, coverages in MEASURED.items():
        record = _shipped_record(name)
        if record["scenario"] == trained and record["vary"] == varied:
            return coverages
    return ()


@functools.cache
def _shipped_record(name: str) -> dict[str, Any]:
    return json.loads((Path(__file__).parents[1] / "weights" / name / "run.json").read_bytes())
