"""Playing evaluation drops: each function here turns a range of drops into results by drop."""

import time
from collections import Counter
from typing import Any

import numpy as np

from ee_agents.contestants import Contestant, OwnPolicy
from ee_baselines.base_policy import play
from ee_baselines.chunks import Arrays, joined
from ee_baselines.policies import RandomPolicy
from ee_baselines.solving import ceiling_of, solve
from ee_gym import metrics
from ee_gym.checks import Floats
from ee_gym.scenario import Scenario
from ee_gym.seeding import DropId, Part, drop_ids
from ee_gym.simulation import REWARD_UNIT, Simulation

BIT_COUNTS = ("arrived_bits", "delivered_bits", "dropped_bits")
TIMED_DECISIONS, TIMING_BUDGET_S = 20, 1.0


def play_drops(scenario: Scenario, contestant: Contestant, seed: int, numbers: range) -> Arrays:
    """The mean over each drop's frames of the reward and the totals, and with traffic its delays."""
    drops = drop_ids(Part.EVALUATION, seed, numbers)
    if isinstance(contestant, RandomPolicy):
        contestant = contestant.fork(numbers.start)
    batches = [[drop] for drop in drops] if isinstance(contestant, OwnPolicy) else [drops]
    return joined([_play_batch(scenario, contestant, batch) for batch in batches])


def _play_batch(scenario: Scenario, contestant: Contestant, drops: list[DropId]) -> Arrays:
    sums: Any = Counter()
    admitted, delivered = [], []
    for reward, info in play(scenario, contestant, drops):
        sums.update({"reward": reward} | {name: info[name] for name in metrics.TOTALS})
        if scenario.has_traffic:
            sums.update({name: info[name].sum(axis=1) for name in BIT_COUNTS})
            admitted.append((info["arrived_bits"] - info["dropped_bits"]) / scenario.packet_bits)
            delivered.append(info["delivered_bits"] / scenario.packet_bits)
    results = {name: total / scenario.episode_frames for name, total in sums.items()}
    if scenario.has_traffic:
        by_drop = zip(np.stack(admitted, axis=-1), np.stack(delivered, axis=-1), strict=True)
        results["delay_counts"] = np.array([sum(map(delay_counts, *queues)) for queues in by_drop])
    return results


def delay_counts(admitted: Floats, delivered: Floats) -> Floats:
    """(frames + 1,) how many of one queue's packets waited 0, 1, ... frames, first in, first out.

    The arguments are packets in each frame. A packet arrives at the end of a frame, and leaves at the
    end of the one that carries its last bit. One that is still waiting counts as if the next frame
    carried it, so that never sending does not look quick.
    """
    arrived, left = admitted.cumsum(), np.floor(delivered.cumsum() + 1e-6)
    # Between two consecutive marks, all packets share their frame of arrival and of departure.
    marks = np.unique(np.concatenate([[0], arrived, left]))
    waits = left.searchsorted(marks[1:]) - arrived.searchsorted(marks[1:])
    return np.bincount(waits, np.diff(marks), minlength=len(admitted) + 1).astype(np.float64)


def solve_drops(scenario: Scenario, max_boxes: int | None, seed: int, numbers: range) -> Arrays:
    """The same for the optimum on the true channel. Where it is uncertified, `ceiling` takes the bound."""
    simulation = Simulation.of_drops(scenario, drop_ids(Part.EVALUATION, seed, numbers))
    sums: Any = Counter()
    for _ in range(scenario.episode_frames):
        problem = simulation.problem()
        best = solve(problem, scenario.objective, "global", max_boxes=max_boxes)
        achieved = metrics.evaluate(problem, best.power_w, best.user)
        sums.update(
            {"reward": best.value / REWARD_UNIT} | {name: getattr(achieved, name) for name in metrics.TOTALS}
        )
        ceiling = ceiling_of(best) / REWARD_UNIT
        sums.update({"ceiling": ceiling, "certified": best.converged.astype(float)})
        simulation.timeline.advance()
    return {name: total / scenario.episode_frames for name, total in sums.items()}


def seconds_per_decision(scenario: Scenario, contestant: Contestant, seed: int) -> float:
    """The median time of `predict` on one observation, over a few drops. Batches are often far cheaper."""
    times: list[float] = []

    class Timed:
        def predict(self, *arguments: Any, **keywords: Any) -> Any:
            start = time.perf_counter()
            answer = contestant.predict(*arguments, **keywords)
            times.append(time.perf_counter() - start)
            return answer

    if isinstance(contestant, RandomPolicy):
        contestant = contestant.fork(0)
    drops = (DropId(Part.EVALUATION, seed, number) for number in range(TIMED_DECISIONS + 1))
    short = scenario.replace(episode_frames=min(scenario.episode_frames, 10 if scenario.has_traffic else 1))
    for _ in (frame for drop in drops for frame in play(short, Timed(), [drop])):
        if len(times) > TIMED_DECISIONS or sum(times[1:]) > TIMING_BUDGET_S:
            break
    return float(np.median(times[1:]))  # The first call may include compilation.
