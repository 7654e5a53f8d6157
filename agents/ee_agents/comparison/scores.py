"""The scores that every report has."""

from typing import NamedTuple

import numpy as np

from ee_baselines.by_name import BASELINES
from ee_baselines.experiments.chunks import Arrays
from ee_baselines.experiments.intervals import mean_interval, percent
from ee_baselines.solution import GLOBAL_TOL
from ee_gym.model.metrics import TOTALS
from ee_gym.support.checks import Floats
from ee_gym.support.storage import Row


class References(NamedTuple):
    """The rewards (drops,) against which scores are measured."""

    strongest: Floats  # The baseline of `percent_above_strongest`.
    upper_bound: Floats  # The optimum where it is certified, and else its bound; 0 if there is none.
    best_known: Floats  # The highest reward of any row, the optimum's included; 0 without an optimum.
    is_certified: bool | None
    results: dict[str, Arrays]  # All results of each baseline that every report of the task has.
    margins: tuple[str, ...]  # The baselines over which each row gives its margin.

    @property
    def rewards(self) -> dict[str, Floats]:
        return {name: result["reward"] for name, result in self.results.items()}


def common_scores(result: Arrays, references: References, has_relative_rewards: bool) -> Row:
    """Compute the entries that a row has in every task. A score that has no meaning here is None."""
    reward = result["reward"]
    row = with_interval("reward", float(reward.mean()), mean_interval(reward))
    row |= {total: float(result[total].mean()) for total in TOTALS}
    rate = result["user_rate"]
    row |= {"p5_user_rate_bps": float(np.percentile(rate, 5)), "jain_index": _jain_index(rate)}
    for name in references.margins if has_relative_rewards else ():
        if name != "paper":  # That margin is `percent_of_paper`.
            row |= _margin(name, reward, references.rewards[name])
    return row | _margin("strongest", reward, references.strongest)


def _jain_index(rate: Floats) -> float | None:
    """Return the mean fairness index of the rates (..., K), over the drops in which anything is sent."""
    squares = (rate**2).mean(axis=-1)
    sends = squares > 0
    return float((rate.mean(axis=-1)[sends] ** 2 / squares[sends]).mean()) if sends.any() else None


def _margin(name: str, reward: Floats, baseline: Floats) -> Row:
    return with_interval(f"percent_above_{name}", *percent(reward - baseline, np.abs(baseline)))


def margins_in(row: Row) -> list[str]:
    """Name the baselines over which a row, of this release or an earlier one, has a margin in percent."""
    names = (key.removeprefix("percent_above_") for key in row if key.startswith("percent_above_"))
    return [name for name in names if name in BASELINES]


def with_interval(name: str, value: float | None, half_width: float | None) -> Row:
    return {name: value, f"{name}_interval": half_width}


def gap_closed(reward: Floats, floor: Floats, top: Floats) -> tuple[float | None, float | None]:
    """Return the percentage of the gap from `floor` to `top` that `reward` closes, and its half-width.

    Both are None if the gap is narrower than the optimum's own tolerance.
    """
    if not top.any() or (top - floor).mean() <= GLOBAL_TOL * abs(top.mean()):
        return None, None
    return percent(reward - floor, top - floor)
