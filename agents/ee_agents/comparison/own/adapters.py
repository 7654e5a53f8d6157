"""One interface to a wrapped env, whether it has a single agent or an agent for each station."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym

MASKS = "action_masks"
"""sb3-contrib calls this method of an env to get the actions that are allowed."""
MASK_NAMES = (MASKS, "action_mask")
"""Action masks have these names in the `info` of Gymnasium and PettingZoo, and as a policy's parameter."""
SPACE_NAMES = ("observation_space", "action_space")


class Spaces(NamedTuple):
    observation_space: gym.Space
    action_space: gym.Space


class Timestep(NamedTuple):
    """What one agent gets from a reset or a step."""

    observation: Any
    info: dict[str, Any]
    reward: Any = 0.0
    terminated: Any = False
    truncated: Any = False

    @property
    def is_last(self) -> bool:
        return bool(self.terminated or self.truncated)


class EnvAdapter(ABC):
    """An env as a list of agents. Every list that it takes or returns has an entry for each agent."""

    env: Any
    spaces: list[Spaces]
    stations: Sequence[str] = ()
    """The agents' names, if each agent is a station."""

    @abstractmethod
    def reset(self, seed: int | None = None) -> list[Timestep]: ...

    @abstractmethod
    def step(self, actions: list[Any]) -> list[Timestep]: ...

    def attribute(self, name: str) -> Any:
        return getattr(self.env, name)

    def masks(self, timesteps: list[Timestep]) -> list[Any]:
        """Return each agent's action masks, or None for an agent that has no masks."""
        return [
            next((timestep.info[name] for name in MASK_NAMES if name in timestep.info), None)
            for timestep in timesteps
        ]


class SingleAgentAdapter(EnvAdapter):
    """The adapter of a Gymnasium env."""

    def __init__(self, env: gym.Env) -> None:
        self.env, self.spaces = env, [Spaces(env.observation_space, env.action_space)]

    def reset(self, seed: int | None = None) -> list[Timestep]:
        return [Timestep(*self.env.reset(seed=seed))]

    def step(self, actions: list[Any]) -> list[Timestep]:
        observation, *outcome, info = self.env.step(actions[0])
        return [Timestep(observation, info, *outcome)]

    def attribute(self, name: str) -> Any:
        return self.env.get_wrapper_attr(name)

    def masks(self, timesteps: list[Timestep]) -> list[Any]:
        return [self.attribute(MASKS)()] if self.env.has_wrapper_attr(MASKS) else super().masks(timesteps)


class MultiAgentAdapter(EnvAdapter):
    """The adapter of a PettingZoo env, whose agents are the stations."""

    def __init__(self, env: Any) -> None:
        from pettingzoo import AECEnv, ParallelEnv  # It is an extra.
        from pettingzoo.utils import aec_to_parallel

        self.env = aec_to_parallel(env) if isinstance(env, AECEnv) else env
        if not isinstance(self.env, ParallelEnv):
            raise ValueError(
                f"{type(env).__name__} is no env of Gymnasium or PettingZoo; "
                "name the parallel env beneath it by ee_agents.with_env(agent, env)"
            )
        self.env.reset(seed=0)  # A wrapper that follows the scenario learns of new stations here.
        self.stations = list(self.env.possible_agents)
        self.spaces = [
            Spaces(self.env.observation_space(name), self.env.action_space(name)) for name in self.stations
        ]

    def reset(self, seed: int | None = None) -> list[Timestep]:
        return self._timesteps(*self.env.reset(seed=seed))

    def step(self, actions: list[Any]) -> list[Timestep]:
        observations, *outcomes, infos = self.env.step(dict(zip(self.stations, actions, strict=True)))
        return self._timesteps(observations, infos, *outcomes)

    def _timesteps(self, observations: Any, infos: Any, *outcomes: Any) -> list[Timestep]:
        return [
            Timestep(observations[name], infos.get(name, {}), *(values[name] for values in outcomes))
            for name in self.stations
        ]


def adapter_for(env: Any) -> EnvAdapter:
    return SingleAgentAdapter(env) if isinstance(env, gym.Env) else MultiAgentAdapter(env)
