"""The algorithms that `train` takes, and the learner of each."""

import numpy as np

from ee_agents.kinds.familiarity import Ranges
from ee_agents.kinds.flat.learners import FlatPpo, FlatSac, FlatTd3
from ee_agents.kinds.hybrid.learner import HybridLearner
from ee_agents.kinds.station.learner import StationPpo
from ee_agents.kinds.subcarrier.learner import SubcarrierPpo
from ee_agents.learning.learner import Learner
from ee_agents.training.ranges import draw_scenarios
from ee_gym.scenario import Scenario
from ee_gym.tasks.full_buffers import FullBuffers
from ee_gym.tasks.traffic import Traffic

PPO_LEARNERS = {FullBuffers: SubcarrierPpo, Traffic: StationPpo}
"""For each task, the structure that "ppo" has."""
FLAT_LEARNERS = {"flat_ppo": FlatPpo, "sac": FlatSac, "td3": FlatTd3}
ALGORITHMS = ("ppo", "hybrid", *FLAT_LEARNERS)


def new_learner(
    algorithm: str, scenario: Scenario, vary: Ranges, options: dict[str, int], rng: np.random.Generator
) -> Learner:
    if options and algorithm != "hybrid":
        raise ValueError(f"proposals is an option of 'hybrid', but the algorithm is {algorithm!r}")
    if vary and (algorithm in FLAT_LEARNERS or scenario.task.is_sequential):
        raise ValueError(
            "vary needs an agent that is told the settings: 'ppo' or 'hybrid', on an env with full buffers"
        )
    if algorithm == "hybrid":
        return HybridLearner([scenario], rng, **options)
    learner = FLAT_LEARNERS.get(algorithm) or PPO_LEARNERS[type(scenario.task)]
    return learner(draw_scenarios(scenario, vary, rng), rng)
