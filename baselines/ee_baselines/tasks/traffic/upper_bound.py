"""The upper bound with traffic: it holds for the expected reward, and no allocation comes with it."""

import math

import numpy as np

from ee_baselines.experiments.chunks import Arrays
from ee_baselines.tasks.traffic.bounds.bound import least_cost
from ee_gym.scenario import Scenario
from ee_gym.support.seeding import Part, drop_ids
from ee_gym.tasks.traffic.task import traffic_of

MAX_GAINS = 2**25
"""The bound holds all of an episode's gains in memory, so it is left out beyond this many gains."""


def fits_in_memory(scenario: Scenario) -> bool:
    return scenario.episode_frames * math.prod(scenario.shape) <= MAX_GAINS


def solve_drops(scenario: Scenario, seed: int, numbers: range, part: Part) -> Arrays:
    """Return each drop's bound on the expected reward per frame, as "upper_bound"."""
    traffic, n_frames = traffic_of(scenario.task, "this upper bound"), scenario.episode_frames
    costs = [
        least_cost(
            scenario,
            traffic,
            scenario.source.open(scenario, drop).frames(n_frames),
            traffic.arrival_bps(scenario, drop),
        )
        for drop in drop_ids(part, seed, numbers)
    ]
    return {"upper_bound": -np.array(costs) / n_frames}
