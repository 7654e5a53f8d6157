"""The algorithms that `train`, `load` and `pretrained` take, with one record for each."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ee_agents.learning.agent import Agent
from ee_agents.learning.algorithm import Algorithm
from ee_agents.learning.learner import Learner
from ee_agents.learning.training_range import Ranges
from ee_agents.training.ranges import CAN_VARY, SIZES, draw_scenarios
from ee_agents.training.reinforce.agent import ReinforceAgent
from ee_agents.training.reinforce.learner import ReinforceLearner
from ee_agents.training.reinforce.queue_agent import QueueAgent
from ee_agents.training.reinforce.queue_learner import QueueLearner
from ee_gym.scenario import Scenario
from ee_gym.support import checks


def _reinforce_refusal(scenario: Scenario) -> str | None:
    if scenario.task.name == "min_rates":
        return "does not learn minimum rates; use the baseline 'planner', or the agent 'ppo'"
    return None


def _reinforce_learner(scenario: Scenario) -> type[Learner]:
    by_task: dict[str, type[Learner]] = {
        "full_buffers": ReinforceLearner,
        "traffic": QueueLearner,
        "sleep": QueueLearner,
    }
    return by_task[scenario.task.name]


def _reinforce_weights(scenario: Scenario) -> str:
    if scenario.task.name == "full_buffers":  # One set of weights serves every objective.
        return "reinforce-cqi" if scenario.rate_table else "reinforce"
    if scenario.task.name == "traffic" and scenario.uses("indoor_share"):  # 3GPP's channel models.
        return "reinforce-traffic-urban"
    return f"reinforce-{scenario.task.name}"


REINFORCE = Algorithm(
    name="reinforce",
    refusal=_reinforce_refusal,
    learner=_reinforce_learner,
    agents={"reinforce": ReinforceAgent, "reinforce_queues": QueueAgent},
    weights=_reinforce_weights,
    can_vary=CAN_VARY,
)


def algorithms() -> Iterator[Algorithm]:
    """Yield every algorithm. A search that ends at `reinforce` imports none of the older agents."""
    yield REINFORCE
    from ee_agents.older.catalog import OLDER_ALGORITHMS

    yield from OLDER_ALGORITHMS


def algorithm_named(name: object) -> Algorithm:
    for algorithm in algorithms():
        if checks.match(name, [algorithm.name]):
            return algorithm
    names = ", ".join(algorithm.name for algorithm in algorithms())
    raise ValueError(f"unknown algorithm {name!r}; choose from {names}")


def agent_type(kind: str) -> type[Agent]:
    """Return the class of the agent that a run stores as `kind`."""
    for algorithm in algorithms():
        if kind in algorithm.agents:
            return algorithm.agents[kind]
    kinds = ", ".join(sorted({one for algorithm in algorithms() for one in algorithm.agents}))
    raise ValueError(f"unknown kind of agent {kind!r}; choose from {kinds}")


def new_learner(
    name: str,
    scenario: Scenario,
    vary: Ranges,
    given: dict[str, Any],
    rng: np.random.Generator,
    kind: str = "",
    check_sizes: bool = True,
) -> tuple[Learner, dict[str, Any]]:
    """Return a new learner and all of its hyperparameters, of which the user chose the `given` ones.

    For a run that resumes, `kind` is the kind of agent that the run stores.
    """
    algorithm = algorithm_named(name)
    if refusal := algorithm.refusal(scenario):
        raise ValueError(f"{algorithm.name!r} {refusal}")
    earlier = {learner.kind: learner for learner in algorithm.earlier_learners}
    learner = earlier.get(kind) or algorithm.learner(scenario)
    defaults = learner.defaults(scenario)
    for option in given.keys() - defaults.keys():
        raise ValueError(
            f"{option} is no hyperparameter of {algorithm.name!r} here, which has {', '.join(defaults)}"
        )
    _check_can_vary(algorithm, scenario, vary)
    options = defaults | given
    scenarios = [scenario]
    if check_sizes:
        if tops := {size: int(vary[size][1]) for size in SIZES if size in vary}:
            scenarios.append(scenario.replace(**tops))
        algorithm.check_sizes(scenarios[-1], options)
    if algorithm.built_on_drawn_scenarios:
        scenarios = draw_scenarios(scenario, vary, learner.scenarios_per_round, rng)
    return learner(scenarios, rng, options), options


def _check_can_vary(algorithm: Algorithm, scenario: Scenario, vary: Ranges) -> None:
    for setting in sorted(vary.keys() - algorithm.can_vary):
        able = [
            repr(one.name) for one in algorithms() if setting in one.can_vary and not one.refusal(scenario)
        ]
        advice = f"use {' or '.join(able)}" if able else f"no algorithm can with {scenario.task.title}"
        raise ValueError(f"{algorithm.name!r} cannot vary {setting}; {advice}")
