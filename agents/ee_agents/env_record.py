"""A record of an env, attached to its observation space.

Stable-Baselines3 gives a policy nothing of its env but the spaces, and it saves them with the model. So the
record reaches the policy whatever `policy_kwargs` holds, and a loaded model still knows its env.
"""

import copy
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import gymnasium as gym

import ee_gym
from ee_baselines import UserPrices
from ee_gym.env import EEClusterEnv
from ee_gym.scenario import Scenario
from ee_gym.wrappers import DiscretePower, PerSubcarrier, Wideband

ATTRIBUTE = "ee_gym_env"
WRAPPERS: dict[str, Callable[..., Any]] = {
    kind.__name__: kind for kind in (PerSubcarrier, Wideband, UserPrices, DiscretePower)
}
"""The wrappers that can be rebuilt from a record."""
Space = TypeVar("Space", bound=gym.Space)


class EnvRecord(NamedTuple):
    """Users' saved models hold these fields as a plain dict, so a new field needs a default."""

    settings: dict[str, Any]
    serving: list[int]
    """(K,) each user's station, which own channels choose freely."""
    report_trust: list[float] | None
    """(1 or K,) the weight of a stale report in the expected gain; None if reports are fresh."""
    wrappers: tuple[tuple[str, dict[str, Any]], ...] = ()
    """The name and keywords of each wrapper that changes observations or actions, innermost first."""
    is_per_station: bool = False
    """Whether the env beneath the wrappers is a `parallel_env`."""
    n_envs: int = 1
    """The number of envs for which a recipe chose the sizes of its rollouts."""

    @classmethod
    def of(cls, scenario: Scenario) -> "EnvRecord":
        staleness = scenario.source.staleness(scenario)
        trust = staleness.report_weight.tolist() if staleness else None
        return cls(scenario.settings(), scenario.serving.tolist(), trust)

    def attached_to(self, space: Space) -> Space:
        """A copy of the space that carries this record."""
        space = copy.copy(space)
        setattr(space, ATTRIBUTE, self._asdict())
        return space


def record_in(space: Any) -> EnvRecord | None:
    fields = getattr(space, ATTRIBUTE, None)
    return None if fields is None else EnvRecord(**fields)


def required_record(space: Any) -> EnvRecord:
    if (record := record_in(space)) is None:
        raise ValueError(
            "env does not come from sb3_recipe or ClusterVecEnv, and so lacks the constants that the "
            "recipe's policy reads; pass your env to sb3_recipe, which takes vector envs too"
        )
    return record


def plain_env(scenario: Scenario, stations_reward: str | None = None) -> Any:
    """A new env without wrappers: a `parallel_env` if the stations' reward is given."""
    settings = scenario.make_keywords()
    with warnings.catch_warnings(action="ignore"):  # The user's env has already given any warnings.
        return (
            ee_gym.parallel_env(reward=stations_reward, **settings)
            if stations_reward
            else EEClusterEnv(**settings)
        )
