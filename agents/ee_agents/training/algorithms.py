"""The algorithms that `train` takes, and the learner of each."""

from typing import Any

import numpy as np

from ee_agents.learning.learner import Learner
from ee_agents.learning.training_range import CHOICES, Ranges
from ee_agents.older.flat.learners import FlatPpo, FlatSac, FlatTd3
from ee_agents.older.graph.learner import GraphLearner
from ee_agents.older.hybrid.learner import HybridLearner
from ee_agents.older.pricing.learner import PricingPpo
from ee_agents.older.station.fading_ppo import FadingPpo
from ee_agents.older.station.learner import SleepPpo, StationPpo
from ee_agents.older.subcarrier.gaussian_ppo import GaussianPpo
from ee_agents.older.subcarrier.learner import MixturePpo
from ee_agents.training.ranges import SIZES, draw_scenarios
from ee_agents.training.reinforce.learner import ReinforceLearner
from ee_agents.training.reinforce.queue_learner import QueueLearner
from ee_agents.training.shipped import check_task
from ee_gym.scenario import Scenario

PPO_LEARNERS: dict[str, type[Learner]] = {
    "full_buffers": MixturePpo,
    "traffic": StationPpo,
    "sleep": SleepPpo,
    "min_rates": PricingPpo,
}
"""The learner that "ppo" stands for, by the name of the task."""
EARLIER_LEARNERS: dict[str, type[Learner]] = {one.kind: one for one in (GaussianPpo, FadingPpo)}
"""The learners of "ppo" in earlier releases, by kind of agent. Old runs resume with them."""
FRAME_LEARNERS: dict[str, type[Learner]] = {
    "reinforce": ReinforceLearner,
    "hybrid": HybridLearner,
    "graph": GraphLearner,
}
"""These learners maximize one frame's objective at a time, as in a contextual bandit."""
FLAT_LEARNERS: dict[str, type[Learner]] = {"flat_ppo": FlatPpo, "sac": FlatSac, "td3": FlatTd3}
ALGORITHMS = ("ppo", *FRAME_LEARNERS, *FLAT_LEARNERS)
WHO_CAN_VARY = dict.fromkeys((*SIZES, *CHOICES, "weights"), ("reinforce",)) | dict.fromkeys(
    ("n_cells", "users_per_cell"), ("reinforce", "graph")
)
"""The algorithms that can vary each of these settings. All but the flat agents can vary the others."""


def learner_for(algorithm: str, scenario: Scenario) -> type[Learner]:
    check_task(algorithm, scenario)
    if algorithm == "reinforce" and scenario.task.is_sequential:
        return QueueLearner
    if algorithm in FRAME_LEARNERS and scenario.task.is_sequential:
        raise ValueError(
            f"{algorithm!r} optimizes one frame at a time and cannot learn about {scenario.task.title}; use "
            f"'ppo'"
        )
    return (FRAME_LEARNERS | FLAT_LEARNERS).get(algorithm) or PPO_LEARNERS[scenario.task.name]


def new_learner(
    algorithm: str,
    scenario: Scenario,
    vary: Ranges,
    given: dict[str, Any],
    rng: np.random.Generator,
    kind: str = "",
) -> tuple[Learner, dict[str, Any]]:
    """Return a new learner and all of its hyperparameters, of which the user chose the `given` ones.

    For a run that resumes, `kind` is the kind of agent that the run stores.
    """
    learner = EARLIER_LEARNERS.get(kind) or learner_for(algorithm, scenario)
    defaults = learner.defaults(scenario)
    for name in given.keys() - defaults.keys():
        raise ValueError(
            f"{name} is no hyperparameter of {algorithm!r} here, which has {', '.join(defaults)}"
        )
    if vary and algorithm in FLAT_LEARNERS:
        raise ValueError("vary needs an agent that is told the settings, not a flat one")
    for name in sorted(vary.keys() & WHO_CAN_VARY.keys()):
        if algorithm not in WHO_CAN_VARY[name]:
            able = " or ".join(map(repr, WHO_CAN_VARY[name]))
            raise ValueError(f"{algorithm!r} cannot vary {name}; use {able}")
    scenarios = (
        [scenario]
        if algorithm in FRAME_LEARNERS
        else draw_scenarios(scenario, vary, learner.scenarios_per_round, rng)
    )
    return learner(scenarios, rng, defaults | given), defaults | given
