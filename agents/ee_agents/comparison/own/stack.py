"""All the wrappers between an agent and the env that it was trained on."""

from typing import Any

import gymnasium as gym

from ee_agents.comparison.own.frozen import FrozenWrappers
from ee_agents.comparison.own.stage import Stage
from ee_agents.comparison.own.vector_faces import FirstRow, GymnasiumRows, sb3_rows
from ee_gym.env import EEClusterEnv
from ee_gym.scenario import Scenario
from ee_gym.support.seeding import DropId, Part
from ee_gym.unwrapping import ask_copies
from ee_gym.wrappers.layers import layers_of
from ee_gym.wrappers.per_subcarrier import PerSubcarrier


class Stack:
    """Wrappers of a single env, inside any of a vector env.

    Attributes:
        trained_on: the scenario at the bottom.
        is_empty: whether no wrapper does more than look on.
        uncopied: see `FrozenWrappers`.
    """

    def __init__(self, env: Any, trained_on: Scenario) -> None:
        self.trained_on, inner = trained_on, layers_of(env)[-1]
        is_single = isinstance(inner, EEClusterEnv)
        singles = [FrozenWrappers(env)] if is_single else ask_copies(inner, FrozenWrappers, most=1)
        self._single = singles[0] if singles else FrozenWrappers(None)
        self._vector = FrozenWrappers(None if is_single else env)
        self._n_rows = getattr(inner, "num_envs", 1)
        self._rows = GymnasiumRows if isinstance(inner, gym.vector.VectorEnv) else sb3_rows
        self.is_empty = not any(self._single.kinds + self._vector.kinds)
        self.uncopied = self._single.uncopied + self._vector.uncopied

    def around(self, stage: Stage) -> gym.Env:
        env = self._single.around(stage)
        return (
            FirstRow(self._vector.around(self._rows(env, self._n_rows))) if any(self._vector.kinds) else env
        )

    def check_fit(self, scenario: Scenario) -> None:
        """Wrappers are made for the spaces beneath them. Only `PerSubcarrier` follows a change of sizes."""
        then, now = (self._base(one) for one in (self.trained_on, scenario))
        for name in ("observation_space", "action_space"):
            if getattr(then, name).shape != getattr(now, name).shape:
                raise ValueError(f"its {name} is {getattr(then, name).shape}, not {getattr(now, name).shape}")

    def _base(self, scenario: Scenario) -> gym.Env:
        stage = Stage(scenario, DropId(Part.VALIDATION, 0, 0))
        is_split = any(kind and issubclass(kind, PerSubcarrier) for kind in self._single.kinds)
        return PerSubcarrier(stage) if is_split else stage
