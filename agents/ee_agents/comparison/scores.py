"""The scores that every report has."""

from typing import NamedTuple

import numpy as np

from ee_baselines.experiments.chunks import Arrays
from ee_baselines.experiments.intervals import mean_interval, percent
from ee_baselines.solution import GLOBAL_TOL
from ee_gym.model.metrics import TOTALS
from ee_gym.support.checks import Floats
from ee_gym.support.storage import Row

TO_BEAT = ("stochastic", "threshold", "opportunistic")
"""If a report has one of these baselines, each row holds its margin over that baseline."""


class References(NamedTuple):
    """The rewards (drops,) against which scores are measured."""

    strongest: Floats  # The baseline of `percent_above_strongest`.
    ceiling: Floats  # The optimum where it is certified, and else its bound; 0 if there is none.
    best_known: Floats  # The highest reward of any row, the ceiling's included; 0 without a ceiling.
    is_certified: bool | None
    results: dict[str, Arrays]  # All results of each baseline that every report of the task has.

    @property
    def rewards(self) -> dict[str, Floats]:
        return {name: result["reward"] for name, result in self.results.items()}


def common_scores(result: Arrays, references: References) -> Row:
    """Compute the entries that a row has in every task. A score that has no meaning here is None."""
    reward, strongest = result["reward"], references.strongest
    row = with_interval("reward", float(reward.mean()), mean_interval(reward))
    row |= {total: float(result[total].mean()) for total in TOTALS}
    rate = result["user_rate"]
    squares = (rate**2).mean(axis=-1)
    jain = np.divide(rate.mean(axis=-1) ** 2, squares, out=np.ones_like(squares), where=squares > 0)
    row |= {"p5_user_rate_bps": float(np.percentile(rate, 5)), "jain_index": float(jain.mean())}
    for name in [name for name in TO_BEAT if name in references.results]:
        row |= with_interval(
            f"percent_above_{name}",
            *percent(reward - references.rewards[name], np.abs(references.rewards[name])),
        )
    return row | with_interval("percent_above_strongest", *percent(reward - strongest, np.abs(strongest)))


def with_interval(name: str, value: float | None, half_width: float | None) -> Row:
    return {name: value, f"{name}_interval": half_width}


def gap_closed(reward: Floats, floor: Floats, top: Floats) -> tuple[float | None, float | None]:
    """Return the percentage of the gap from `floor` to `top` that `reward` closes, and its half-width.

    Both are None if the gap is narrower than the optimum's own tolerance.
    """
    if not top.any() or (top - floor).mean() <= GLOBAL_TOL * abs(top.mean()):
        return None, None
    return percent(reward - floor, top - floor)
