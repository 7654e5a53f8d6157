"""From results by drop to the rows of a report."""

from typing import Any

import numpy as np

from ee_baselines.chunks import Arrays
from ee_baselines.intervals import mean_interval, percent
from ee_baselines.policies import strongest_baseline
from ee_baselines.solution import GLOBAL_TOL
from ee_gym.checks import Floats
from ee_gym.metrics import TOTALS
from ee_gym.scenario import Scenario

Row = dict[str, Any]


def score_rows(
    scenario: Scenario, results: dict[str, Arrays], optimum: str | None, seconds: dict[str, float]
) -> list[Row]:
    """One row for each policy, worst first. A score that has no meaning here is None."""
    constant, paper, strongest = (
        results[name]["reward"] for name in ("constant", "paper", strongest_baseline(scenario))
    )
    nothing = np.zeros_like(paper)
    ceiling = results[optimum]["ceiling"] if optimum else nothing
    # A gap narrower than the optimum's own tolerance has no shares worth stating.
    gap = (
        ceiling - constant
        if optimum and (ceiling - constant).mean() > GLOBAL_TOL * ceiling.mean()
        else nothing
    )
    rows = []
    for name, result in results.items():
        reward = result["reward"]
        row: Row = {"policy": name} | _with_interval("reward", float(reward.mean()), mean_interval(reward))
        row |= {total: float(result[total].mean()) for total in TOTALS}
        if scenario.has_traffic:
            row |= _traffic_scores(scenario, result)
        else:
            row |= _with_interval("percent_of_paper", *percent(reward, paper))
            row |= _with_interval("percent_of_optimum", *percent(reward, ceiling))
            row |= _with_interval("gap_closed_percent", *percent(reward - constant, gap))
        row |= _with_interval("percent_above_strongest", *percent(reward - strongest, np.abs(strongest)))
        rows.append(row | {"decision_s": seconds[name]})
    return sorted(rows, key=lambda row: row["reward"])


def _with_interval(name: str, value: float | None, half_width: float | None) -> Row:
    return {name: value, f"{name}_interval": half_width}


def _traffic_scores(scenario: Scenario, result: Arrays) -> Row:
    counts: Floats = result["delay_counts"].sum(axis=0)
    delays_s = np.arange(len(counts)) * scenario.frame_s
    has_packets = counts.sum() > 0
    return {
        "bits_per_joule": float(
            result["delivered_bits"].sum() / result["consumed_power_w"].sum() / scenario.frame_s
        ),
        "mean_delay_s": float(np.average(delays_s, weights=counts)) if has_packets else None,
        "p95_delay_s": float(delays_s[counts.cumsum().searchsorted(0.95 * counts.sum())])
        if has_packets
        else None,
        "dropped_percent": percent(result["dropped_bits"], result["arrived_bits"])[0],
    }
