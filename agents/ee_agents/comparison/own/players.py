"""One interface to an env in its wrappers, whether a policy acts in it once or for each station."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym

MASKS = "action_masks"
"""The method by which sb3-contrib asks an env for the actions that are allowed."""
MASK_NAMES = (MASKS, "action_mask")
"""Their names in `info`, where Gymnasium and PettingZoo put them, and as a policy's parameter."""
SPACE_NAMES = ("observation_space", "action_space")


class Spaces(NamedTuple):
    observation_space: gym.Space
    action_space: gym.Space


class Turn(NamedTuple):
    """What one player gets from a reset or a step."""

    observation: Any
    info: dict[str, Any]
    reward: Any = 0.0
    terminated: Any = False
    truncated: Any = False

    @property
    def is_last(self) -> bool:
        return bool(self.terminated or self.truncated)


class Players(ABC):
    """Those for whom the policy acts. Every list has an entry for each."""

    env: Any
    spaces: list[Spaces]
    stations: Sequence[str] = ()
    """The players' names, if each is a station."""

    @abstractmethod
    def reset(self, seed: int | None = None) -> list[Turn]: ...

    @abstractmethod
    def step(self, actions: list[Any]) -> list[Turn]: ...

    def attribute(self, name: str) -> Any:
        return getattr(self.env, name)

    def masks(self, turns: list[Turn]) -> list[Any]:
        """None for a player who has none."""
        return [next((turn.info[name] for name in MASK_NAMES if name in turn.info), None) for turn in turns]


class Alone(Players):
    def __init__(self, env: gym.Env) -> None:
        self.env, self.spaces = env, [Spaces(env.observation_space, env.action_space)]

    def reset(self, seed: int | None = None) -> list[Turn]:
        return [Turn(*self.env.reset(seed=seed))]

    def step(self, actions: list[Any]) -> list[Turn]:
        observation, *outcome, info = self.env.step(actions[0])
        return [Turn(observation, info, *outcome)]

    def attribute(self, name: str) -> Any:
        return self.env.get_wrapper_attr(name)

    def masks(self, turns: list[Turn]) -> list[Any]:
        return [self.attribute(MASKS)()] if self.env.has_wrapper_attr(MASKS) else super().masks(turns)


class Stations(Players):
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

    def reset(self, seed: int | None = None) -> list[Turn]:
        return self._turns(*self.env.reset(seed=seed))

    def step(self, actions: list[Any]) -> list[Turn]:
        observations, *outcomes, infos = self.env.step(dict(zip(self.stations, actions, strict=True)))
        return self._turns(observations, infos, *outcomes)

    def _turns(self, observations: Any, infos: Any, *outcomes: Any) -> list[Turn]:
        return [
            Turn(observations[name], infos.get(name, {}), *(values[name] for values in outcomes))
            for name in self.stations
        ]


def players_of(env: Any) -> Players:
    return Alone(env) if isinstance(env, gym.Env) else Stations(env)
