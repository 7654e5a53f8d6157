"""Playing held-out drops: each function here turns a range of drops into results by drop."""

import time
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from ee_agents.comparison.by_task.catalog import SCORINGS
from ee_agents.comparison.given_policies import PlayablePolicy
from ee_agents.comparison.own.measures import Measures, apply_measures
from ee_agents.comparison.own.policy import OwnPolicy
from ee_baselines.experiments.chunks import Arrays, joined
from ee_baselines.policies.simple import RandomPolicy
from ee_baselines.policies.validation import play
from ee_baselines.tasks.catalog import UpperBound
from ee_gym.model import metrics
from ee_gym.scenario import Scenario
from ee_gym.simulation.batch import Simulation
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.seeding import Part, drop_ids
from ee_gym.tasks.task import Info

TIMED_DECISIONS, TIMING_BUDGET_S = 20, 1.0


def play_drops(
    scenario: Scenario, policy: PlayablePolicy, measures: Measures, seed: int, numbers: range, part: Part
) -> Arrays:
    """Play some drops, and return each drop's mean reward and totals, and the task's and user's measures."""
    drops = drop_ids(part, seed, numbers)
    if isinstance(policy, OwnPolicy):
        return joined([_means(scenario, policy.play(scenario, drop), measures) for drop in drops])
    if isinstance(policy, RandomPolicy):
        policy = policy.fork(numbers.start)
    return _means(scenario, play(scenario, policy, drops), measures)


def _means(scenario: Scenario, frames: Iterable[tuple[Floats, Info]], measures: Measures) -> Arrays:
    sums: Any = Counter()
    new_accumulator = SCORINGS[scenario.task.name].accumulator
    accumulator = new_accumulator(scenario) if new_accumulator else None
    for reward, info in frames:
        # An `OwnPolicy` adds these entries to the env's info.
        sums.update({name: info.pop(name, 0 * reward) for name in ("clipped", "unused_output")})
        sums.update({"reward": reward})
        sums.update({name: info[name] for name in (*metrics.TOTALS, "user_rate")})
        sums.update(apply_measures(measures, info))
        if accumulator:
            accumulator.add(info)
    means = {name: total / scenario.episode_frames for name, total in sums.items()}
    return means | (accumulator.by_drop() if accumulator else {})


def solve_bound(
    scenario: Scenario, bound: UpperBound, measures: Measures, seed: int, numbers: range, part: Part
) -> Arrays:
    """Compute the upper bound of some drops. If an allocation comes with it, play that for the measures."""
    if not measures or not bound.has_allocation:
        return bound.solve(scenario, seed, numbers, part)
    # The allocation names its users, which the env's rule might not choose.
    simulation = Simulation.of_drops(scenario.replace(scheduling="agent"), drop_ids(part, seed, numbers))
    sums: Any = Counter()

    def play_frame(power_w: Floats, user: Ints) -> None:
        _, info = simulation.step(simulation.spaces.action_for(power_w, user).astype(np.float64))
        sums.update(apply_measures(measures, info))

    results = bound.solve(scenario, seed, numbers, part, on_frame=play_frame)
    return results | {name: total / scenario.episode_frames for name, total in sums.items()}


def seconds_per_decision(scenario: Scenario, policy: PlayablePolicy, seed: int, part: Part) -> float:
    """Measure the median time that a policy takes for a single frame. Batches cost far less a frame."""
    seconds: list[float] = []
    n_frames = min(scenario.episode_frames, 10 if scenario.task.is_sequential else 1)
    # Just before a deadline a policy may work harder than usual.
    short = scenario if scenario.task.has_deadline else scenario.replace(episode_frames=n_frames)
    for drop in drop_ids(part, seed, range(TIMED_DECISIONS + 1)):
        own = isinstance(policy, OwnPolicy) and policy.play(short, drop, seconds)
        for _ in own or play(short, _Timed(policy, seconds), [drop]):
            if len(seconds) > TIMED_DECISIONS or sum(seconds[1:]) > TIMING_BUDGET_S:
                return float(np.median(seconds[1:]))  # The first call may include compilation.
    return float(np.median(seconds))


class _Timed:
    """A policy that appends the duration of each `predict` to `seconds`."""

    def __init__(self, policy: Any, seconds: list[float]) -> None:
        self._policy = policy.fork(0) if isinstance(policy, RandomPolicy) else policy
        self._seconds = seconds

    def predict(self, *arguments: Any, **keywords: Any) -> Any:
        start = time.perf_counter()
        answer = self._policy.predict(*arguments, **keywords)
        self._seconds.append(time.perf_counter() - start)
        return answer
