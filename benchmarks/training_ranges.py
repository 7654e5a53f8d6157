"""Measure the shipped weights over the ranges of settings in which they give no warning.

Each set of weights plays a few validation drops beside a baseline: at each end of each range, and in random
combinations of all ranges. The exit code is 1 if it trails the baseline by more than the tolerance.
"""

import argparse
import json
import math
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import ee_agents
from ee_agents.learning.measured_ranges import Coverage
from ee_agents.learning.training_range import coverages_of, outside_training_range, power_shift_db
from ee_agents.training.ranges import SIZES
from ee_agents.training.shipped import SHIPPED
from ee_baselines import policy
from ee_baselines.policies.validation import play
from ee_gym.scenario import Scenario, non_default_settings, task_in
from ee_gym.support.seeding import Part, drop_ids

Settings = dict[str, Any]

STANDARDS = {
    "full_buffers": ("paper", 2.0),
    "traffic": ("threshold", 5.0),
    "sleep": ("threshold", 5.0),
    "min_rates": ("deficit", 5.0),
}
"""By task: the baseline, and the percentage of its reward by which an agent may trail it."""
CELLS_FOR_A_FRAME, CELLS_FOR_AN_EPISODE = 96, 48
"""A case has so many cells over all of its drops."""
UNEVEN_LOADS = [[1, 0, 0], [0.1, 1, 1], [0.01, 0.1, 0.01], [1, 1, 1]]
"""A load for each of the 3 cells that the shipped runs have by default."""


def each_end(coverage: Coverage) -> Iterator[Settings]:
    """Yield no change, and then each end or choice of each range. A range of one value always applies."""
    fixed = {name: values[0] for name, values in coverage.ranges.items() if len(set(values)) == 1}
    yield fixed
    for name, values in coverage.ranges.items():
        if name not in fixed:
            yield from (fixed | {name: value} for value in dict.fromkeys(values))
    if "load_profile" in coverage.ratios:
        yield fixed | {"load_profile": UNEVEN_LOADS}


def combination(coverage: Coverage, trained: Settings, rng: np.random.Generator) -> Settings:
    """Draw every setting: a third of the time at each end of its range, and otherwise between them."""
    case: Settings = {}
    for name, values in coverage.ranges.items():
        if isinstance(values[0], str):
            case[name] = str(rng.choice(sorted(set(values))))
        else:
            value = float(rng.choice([*values, rng.uniform(*values)]))
            case[name] = round(value) if name in SIZES else value
    if trained["p_out_dbm"] is None and rng.random() < 0.5:
        case.pop("p_out_dbm", None)

    n_cells = (trained | case)["n_cells"]
    for name, ratio in coverage.ratios.items():
        if name == "weights" or rng.random() < 0.5:
            continue
        if name == "load_profile":  # A cell is idle, lightly loaded or at the peak.
            case[name] = [[1.0] * n_cells, *rng.choice([0, 0.1, 1], (3, n_cells)).tolist()]
        else:
            lowest = max(coverage.ranges[name][0], case[name] / ratio)
            values = rng.choice([lowest, case[name]], n_cells)
            case[name] = (np.ceil(values).astype(int) if name in SIZES else values).tolist()
    if "weights" in coverage.ratios and rng.random() < 0.5:
        n_users = np.resize((trained | case)["users_per_cell"], n_cells).sum()
        case["weights"] = rng.choice([1, coverage.ratios["weights"]], n_users).tolist()
    return case


def scenario_for(case: Settings, record: dict[str, Any]) -> Scenario:
    settings = non_default_settings(record["scenario"]) | case
    if "p_max_dbm" in case and "n_subcarriers" in case:
        settings["p_max_dbm"] += power_shift_db(record["scenario"], record["vary"], case["n_subcarriers"])
    scenario = Scenario.from_settings(**settings)
    return scenario if scenario.task.is_sequential else scenario.replace(episode_frames=1)


def lead_percent(weights: str, scenario: Scenario) -> float:
    """Return the agent's lead over the task's baseline, in percent of the baseline's reward."""
    cells = CELLS_FOR_AN_EPISODE if scenario.task.is_sequential else CELLS_FOR_A_FRAME
    drops = drop_ids(Part.VALIDATION, 1, range(math.ceil(cells / scenario.n_cells)))
    players = ee_agents.load(SHIPPED / weights, scenario), policy(STANDARDS[scenario.task.name][0], scenario)
    agent, baseline = (np.mean([reward for reward, _ in play(scenario, one, drops)]) for one in players)
    if baseline == 0:  # Prod-EE with a rate table, where some slot is out of reach in every frame.
        return 0.0
    return float(100 * (agent - baseline) / abs(baseline))


def measure(weights: str, n_combinations: int, seed: int) -> bool:
    """Print the cases that fail and a summary, and return whether all pass."""
    record = json.loads((SHIPPED / weights / "run.json").read_bytes())
    cases, rng = list[Settings](), np.random.default_rng(seed)
    for coverage in coverages_of(record["scenario"], record["vary"]):
        cases += each_end(coverage)
        if coverage.ranges:
            cases += [combination(coverage, record["scenario"], rng) for _ in range(n_combinations)]
    baseline, tolerance = STANDARDS[task_in(record["scenario"]).name]
    leads = []
    for scenario, case in {scenario_for(case, record): case for case in cases}.items():
        if outside_training_range(record["scenario"], record["vary"], scenario):
            continue  # It gets a warning.
        leads.append(lead_percent(weights, scenario))
        if leads[-1] < -tolerance:
            print(f"{weights} fails with {leads[-1]:.1f}% at {json.dumps(case)}", flush=True)
    summary = f"at worst {min(leads):+.1f}%, median {np.median(leads):+.1f}%"
    print(f"{weights}: {len(leads)} cases against {baseline}, {summary}", flush=True)
    return min(leads) >= -tolerance


def main() -> None:
    shipped = sorted(folder.name for folder in SHIPPED.iterdir())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", nargs="*", help=f"by default all: {', '.join(shipped)}")
    parser.add_argument("--combinations", type=int, default=20, help="random cases for each coverage")
    parser.add_argument("--seed", type=int, default=0, help="picks the combinations")
    arguments = parser.parse_args()
    for name in set(arguments.weights) - set(shipped):
        parser.error(f"no weights {name} are shipped")

    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # The ends of some ranges are implausible networks.
    passed = [measure(name, arguments.combinations, arguments.seed) for name in arguments.weights or shipped]
    if not all(passed):
        sys.exit(1)


if __name__ == "__main__":
    main()
