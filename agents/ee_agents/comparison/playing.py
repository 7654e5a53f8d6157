"""Playing evaluation drops: each function here turns a range of drops into results by drop."""

import time
from collections import Counter
from typing import Any

import numpy as np

from ee_agents.comparison.by_task.catalog import SCORINGS
from ee_agents.comparison.entrants import Entrant, OwnPolicy
from ee_baselines.experiments.chunks import Arrays, joined
from ee_baselines.policies.simple import RandomPolicy
from ee_baselines.policies.validation import play
from ee_gym.model import metrics
from ee_gym.scenario import Scenario
from ee_gym.support.seeding import DropId, Part, drop_ids

TIMED_DECISIONS, TIMING_BUDGET_S = 20, 1.0


def play_drops(scenario: Scenario, entrant: Entrant, seed: int, numbers: range) -> Arrays:
    """The mean over each drop's frames of the reward and the totals, and the task's own measures."""
    drops = drop_ids(Part.EVALUATION, seed, numbers)
    if isinstance(entrant, RandomPolicy):
        entrant = entrant.fork(numbers.start)
    batches = [[drop] for drop in drops] if isinstance(entrant, OwnPolicy) else [drops]
    return joined([_play_batch(scenario, entrant, batch) for batch in batches])


def _play_batch(scenario: Scenario, entrant: Entrant, drops: list[DropId]) -> Arrays:
    sums: Any = Counter()
    new_tally = SCORINGS[type(scenario.task)].tally
    tally = new_tally(scenario) if new_tally else None
    for reward, info in play(scenario, entrant, drops):
        sums.update({"reward": reward} | {name: info[name] for name in metrics.TOTALS})
        if tally:
            tally.add(info)
    means = {name: total / scenario.episode_frames for name, total in sums.items()}
    return means | (tally.by_drop() if tally else {})


def seconds_per_decision(scenario: Scenario, entrant: Entrant, seed: int) -> float:
    """The median time of `predict` on one observation, over a few drops. Batches are often far cheaper."""
    times: list[float] = []

    class Timed:
        def predict(self, *arguments: Any, **keywords: Any) -> Any:
            start = time.perf_counter()
            answer = entrant.predict(*arguments, **keywords)
            times.append(time.perf_counter() - start)
            return answer

    if isinstance(entrant, RandomPolicy):
        entrant = entrant.fork(0)
    drops = (DropId(Part.EVALUATION, seed, number) for number in range(TIMED_DECISIONS + 1))
    short = scenario.replace(
        episode_frames=min(scenario.episode_frames, 10 if scenario.task.is_sequential else 1)
    )
    for _ in (frame for drop in drops for frame in play(short, Timed(), [drop])):
        if len(times) > TIMED_DECISIONS or sum(times[1:]) > TIMING_BUDGET_S:
            break
    return float(np.median(times[1:]))  # The first call may include compilation.
