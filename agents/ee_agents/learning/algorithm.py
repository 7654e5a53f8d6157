"""The record of one algorithm: all that `train`, `load` and `pretrained` need to know of it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from ee_agents.learning.agent import Agent
from ee_agents.learning.learner import Learner
from ee_gym.scenario import Scenario


@dataclass(frozen=True, kw_only=True)
class Algorithm:
    name: str
    refusal: Callable[[Scenario], str | None] = lambda scenario: None
    """Why the algorithm cannot serve a scenario, as words that follow its name; None if it can."""
    learner: Callable[[Scenario], type[Learner]]
    """The learner for a scenario that the algorithm serves."""
    earlier_learners: Collection[type[Learner]] = ()
    """The learners of earlier releases, with which their runs resume."""
    agents: Mapping[str, type[Agent]]
    """The agents that the learners train, by the kind that a run stores. A stored kind cannot change."""
    weights: Callable[[Scenario], str] | None = None
    """The name of the shipped weights for a scenario, as a folder in weights/; None if it ships none."""
    check_sizes: Callable[[Scenario, Mapping[str, Any]], None] = lambda scenario, options: None
    """It refuses hyperparameters that would not fit in memory, for learners that do not check their own."""
    can_vary: Collection[str] = ()
    """The settings that `vary` may name."""
    built_on_drawn_scenarios: bool = False
    """Whether a new learner gets a round's scenarios, which size its vector env.

    Otherwise it gets the env's scenario and, if sizes vary, the largest scenario, to check that it fits.
    """
    resumes_exactly: bool = True
    """Whether a checkpoint holds all of the learner's state."""
