"""All the wrappers between an agent and the env that it was trained on."""

import inspect
import itertools
from typing import Any

import gymnasium as gym

from ee_agents.comparison.own.adapters import SPACE_NAMES, EnvAdapter, SingleAgentAdapter, adapter_for
from ee_agents.comparison.own.drop_env import DropEnv
from ee_agents.comparison.own.frozen import FrozenWrappers
from ee_agents.comparison.own.normalizers import observations_seen
from ee_agents.comparison.own.vector_adapters import GymnasiumVectorView, VectorAdapter, sb3_vector_view
from ee_agents.env_record import plain_env
from ee_gym.scenario import Scenario
from ee_gym.support.seeding import DropId, Part
from ee_gym.unwrapping import map_sub_envs
from ee_gym.wrappers.layers import layers_of

FOLLOWS = "_follows_scenario"
"""This attribute is True on a wrapper class that adapts in `reset` to a new scenario of the env beneath."""


class Stack:
    """The wrappers of a single, parallel or vector env, and the stack of a vector env's first copy.

    Attributes:
        uncopied: the wrappers' attributes that cannot be pickled, and that the copies therefore share.
        normalizers: each normalizer's name, and the number of observations that its statistics rest on.
    """

    uncopied: list[str]
    normalizers: list[tuple[str, int]]

    def __init__(self, env: Any) -> None:
        *wrappers, inner = layers_of(env)
        self._wrappers = FrozenWrappers(env)
        self._n_rows: int | None = getattr(inner, "num_envs", None)
        self._vector_view = (
            GymnasiumVectorView if _has_gymnasium_vector_wrappers(self._wrappers.kinds) else sb3_vector_view
        )
        self._first_copy: Stack | None = next(iter(map_sub_envs(inner, Stack, most=1)), None)
        self._stations_reward = None
        if self._n_rows is None and hasattr(inner, "possible_agents"):
            self._stations_reward = "shared" if inner._is_shared else "own_cell"
        self.uncopied = self._wrappers.uncopied
        self.normalizers = [
            (type(one).__name__, seen) for one in wrappers if (seen := observations_seen(one)) is not None
        ]
        if self._first_copy:
            self.uncopied = self._first_copy.uncopied + self.uncopied
            self.normalizers += self._first_copy.normalizers

    def around(self, drop_env: DropEnv) -> EnvAdapter:
        """Put copies of the wrappers around `drop_env`, and return the adapter through which to play it."""
        if self._n_rows is None:
            return adapter_for(self._wrappers.around(self._innermost_env(drop_env)))
        adapter = self._first_copy.around(drop_env) if self._first_copy else SingleAgentAdapter(drop_env)
        if not any(self._wrappers.kinds):
            return adapter
        return VectorAdapter(self._wrappers.around(self._vector_view(adapter, self._n_rows)), adapter)

    def check_fit(self, trained_on: Scenario, scenario: Scenario) -> None:
        """Refuse a scenario whose spaces differ from the spaces for which the wrappers were made."""
        if self._first_copy:
            return self._first_copy.check_fit(trained_on, scenario)
        then, now = (self._base(one).spaces for one in (trained_on, scenario))
        for old, new in zip(itertools.cycle(then), now):
            for name, one, other in zip(SPACE_NAMES, old, new, strict=True):
                if _form(one) != _form(other):
                    raise ValueError(f"its {name} is {_form(one)}, not {_form(other)}")
        fixed = [kind for kind in self._wrappers.kinds if kind and not getattr(kind, FOLLOWS, False)]
        if fixed and len(then) != len(now):
            raise ValueError(f"its wrapper {fixed[0].__name__} is for {len(then)} stations, not {len(now)}")
        return None

    def _base(self, scenario: Scenario) -> EnvAdapter:
        """Return the scenario's env in only the wrappers that follow the scenario."""
        env = self._innermost_env(DropEnv(scenario, DropId(Part.VALIDATION, 0, 0)))
        for kind in reversed(self._wrappers.kinds):
            if kind and getattr(kind, FOLLOWS, False):
                # A user's subclass of one of ours may need arguments.
                env = next(one for one in kind.__mro__ if _needs_only_an_env(one))(env)
        return adapter_for(env)

    def _innermost_env(self, drop_env: DropEnv) -> Any:
        """Return `drop_env`, as a PettingZoo env if the agent was trained on a PettingZoo env."""
        if self._stations_reward is None:
            return drop_env
        stations = plain_env(drop_env.scenario, self._stations_reward)
        stations._central, stations.scenario = drop_env, drop_env.scenario
        return stations


def _has_gymnasium_vector_wrappers(kinds: list[type | None]) -> bool:
    return any(kind and issubclass(kind, gym.vector.VectorEnv) for kind in kinds)


def _needs_only_an_env(kind: Any) -> bool:
    others = list(inspect.signature(kind.__init__).parameters.values())[2:]
    return all(other.default is not other.empty for other in others)


def _form(space: gym.Space) -> Any:
    """Return the part of a space that must match. For a box that is its shape, and the bounds may differ."""
    return space.shape if isinstance(space, gym.spaces.Box) else space
