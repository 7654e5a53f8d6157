"""From the env that a user gives to the vector env that a recipe trains on."""

import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecMonitor, VecNormalize

from ee_agents.comparison.own.frozen import FrozenWrappers
from ee_agents.env_record import WRAPPERS, EnvRecord, plain_env
from ee_agents.learning.vec_env import ClusterVecEnv
from ee_agents.recipes.subclasses import GymnasiumVecEnv, Subclass
from ee_agents.recipes.vec_envs import (
    RecipeMonitor,
    ScaledRewards,
    StationsVecEnv,
    UserPricesVecEnv,
    WidebandStationsVecEnv,
)
from ee_gym.registry import known_id
from ee_gym.unwrapping import map_sub_envs, scenario_of
from ee_gym.vector_env import EEClusterVectorEnv
from ee_gym.wrappers.layers import ANYTHING, REWARD, effect_of, is_modified_env, is_pass_through, layers_of

STATION_FORMS = {"WidebandStations": "Wideband", "DiscreteStations": "DiscretePower"}
"""The wrapper classes for a `parallel_env`, each with the public wrapper that creates it."""
BATCHED: dict[tuple[tuple[str, ...], str | None], Callable[..., VecEnv]] = {
    ((), None): ClusterVecEnv,
    (("UserPrices",), None): UserPricesVecEnv,
    (("Wideband",), "own_cell"): WidebandStationsVecEnv,
}
"""The vector envs that step all copies in one simulation, by their wrappers and the stations' reward."""


class Wrapper(NamedTuple):
    """What a recipe needs to know of a wrapper, which may be in another process."""

    kind: type
    effect: str | None
    is_pass_through: bool
    keywords: dict[str, Any]

    @property
    def name(self) -> str:
        return STATION_FORMS.get(self.kind.__name__, self.kind.__name__)

    def is_a(self, name: str) -> bool:
        return any(STATION_FORMS.get(base.__name__, base.__name__) == name for base in self.kind.__mro__)


class Wrapping(NamedTuple):
    wrappers: list[Wrapper]
    """Outermost first. A vector env's wrappers are followed by the wrappers of its first copy.

    A user's subclass of the env counts as the innermost wrapper, if it has its own `step` or `reset`.
    """
    is_per_station: bool

    @classmethod
    def of(cls, env: Any) -> "Wrapping":
        *layers, inner = layers_of(env)
        wrappers = [
            Wrapper(type(one), effect_of(one), is_pass_through(one), _keywords_of(one)) for one in layers
        ]
        if is_modified_env(inner):
            wrappers.append(Wrapper(type(inner), ANYTHING, is_pass_through=False, keywords={}))
        for first in map_sub_envs(inner, cls.of, most=1):
            return cls(wrappers + first.wrappers, first.is_per_station)
        return cls(wrappers, hasattr(type(inner), "split_observation"))

    def has(self, name: str) -> bool:
        return any(wrapper.is_a(name) for wrapper in self.wrappers)

    def beneath(self, name: str) -> list[str]:
        """The layers that may change anything and lie beneath this wrapper, or would if it were added."""
        inner = itertools.takewhile(lambda wrapper: not wrapper.is_a(name), reversed(self.wrappers))
        return [wrapper.name for wrapper in inner if wrapper.effect == ANYTHING]

    @property
    def active(self) -> list[str]:
        """The names of the wrappers that may change observations, actions or rewards."""
        return [wrapper.name for wrapper in self.wrappers if wrapper.effect]


def _keywords_of(wrapper: Any) -> dict[str, Any]:
    levels = vars(wrapper).get("_levels") if type(wrapper).__module__.startswith("ee_gym.") else None
    return {} if levels is None else {"levels": levels.tolist()}


class GivenEnv:
    """An id, or an env of any kind in its wrappers.

    Attributes:
        scenario: the scenario of the env, or of a vector env's first copy.
        n_envs: the size of a vector env, and otherwise None.
    """

    def __init__(self, env: Any) -> None:
        self._env = env = gym.make(known_id(env)) if isinstance(env, str) else env
        self.scenario, self.wrapping = scenario_of(env, matters=()), Wrapping.of(env)
        self.n_envs: int | None = getattr(layers_of(env)[-1], "num_envs", None)

    def for_training(
        self, wrappers: Sequence[str], n_envs: int, per_station: bool, scales_rewards: bool
    ) -> VecEnv:
        """A monitored vector env behind the user's wrappers and `wrappers`, with an `EnvRecord` attached."""
        envs = self._vector(wrappers, self.n_envs or n_envs, per_station)
        wrapping = Wrapping.of(envs)
        if envs is not self._env:
            envs = RecipeMonitor(envs)
        elif not any(issubclass(one.kind, Monitor | VecMonitor) for one in wrapping.wrappers):
            envs = VecMonitor(envs)
        if scales_rewards and not any(
            issubclass(one.kind, VecNormalize | ScaledRewards) for one in wrapping.wrappers
        ):
            envs = ScaledRewards(envs)
        needed_to_evaluate = [
            (one.name, one.keywords)
            for one in reversed(wrapping.wrappers)
            if one.effect not in (None, REWARD) and one.kind is not ScaledRewards
        ]
        record = EnvRecord.of(self.scenario)._replace(
            wrappers=tuple(needed_to_evaluate), is_per_station=wrapping.is_per_station, n_envs=envs.num_envs
        )
        envs.observation_space = record.attached_to(envs.observation_space)
        return envs

    def _vector(self, wrappers: Sequence[str], n_envs: int, per_station: bool) -> VecEnv:
        missing, active = [name for name in wrappers if not self.wrapping.has(name)], self.wrapping.active
        uses_whole_file = self.scenario.recording and self.scenario.settings()["channel_part"] == "all"
        if isinstance(self._env, VecEnv) and not missing:
            if uses_whole_file:
                warnings.warn(
                    "env plays the whole channel file, with the part that compare evaluates on; "
                    "make its envs with channel_part='training'",
                    stacklevel=4,
                )
            return self._env
        if uses_whole_file:
            self.scenario = self.scenario.replace(channel_part="training")
        inner = layers_of(self._env)[-1]
        if isinstance(inner, EEClusterVectorEnv) and active == [type(inner).__name__] and not missing:
            self._warn_of_dropped_monitors(kept=[])
            with warnings.catch_warnings(action="ignore"):  # The user's env has already given any warnings.
                plain = EEClusterVectorEnv(n_envs, "Disabled", **self.scenario.make_keywords())
            return GymnasiumVecEnv(*self._in_users_class([plain]))
        if self.n_envs and active:
            behind = f" whose envs are behind {' and '.join(wrappers)}" if wrappers else ""
            raise ValueError(
                f"env is a vector env that the recipe would have to rebuild without {', '.join(active)}; "
                f"pass one env in its wrappers, or a VecEnv of Stable-Baselines3{behind}"
            )
        stations_reward = None
        if per_station:
            stations_reward = "shared" if getattr(inner, "_is_shared", False) else "own_cell"
        if not active and (batched := BATCHED.get((tuple(wrappers), stations_reward))):
            self._warn_of_dropped_monitors(kept=[])
            return batched(self.scenario, n_envs)
        copies = self._copies(n_envs, stations_reward)
        self._warn_of_dropped_monitors(kept=[type(layer) for layer in layers_of(copies[0])])
        for name in missing:
            copies = [WRAPPERS[name](copy) for copy in copies]
        if per_station:
            return StationsVecEnv(copies)
        return DummyVecEnv([functools.partial(copies.__getitem__, index) for index in range(n_envs)])

    def _copies(self, count: int, stations_reward: str | None) -> list[Any]:
        copies = [plain_env(self.scenario, stations_reward) for _ in range(count)]
        if not self.wrapping.active:
            return copies
        wrappers = FrozenWrappers(self._env, keeps_learning=True)
        _warn_of_sharing(wrappers.uncopied)
        return [wrappers.around(copy) for copy in self._in_users_class(copies)]

    def _in_users_class(self, plain_envs: list[Any]) -> list[Any]:
        inner = layers_of(self._env)[-1]
        if type(inner) is type(plain_envs[0]):
            return plain_envs
        subclass = Subclass(inner, plain_envs[0])
        _warn_of_sharing(subclass.uncopied)
        return [subclass.made_of(plain) for plain in plain_envs]

    def _warn_of_dropped_monitors(self, kept: list[type]) -> None:
        not_lost = (*kept, OrderEnforcing, PassiveEnvChecker, TimeLimit)  # The scenario has the time limit.
        if lost := [
            one.name for one in self.wrapping.wrappers if one.is_pass_through and one.kind not in not_lost
        ]:
            warnings.warn(
                f"the recipe trains on copies of env without {', '.join(lost)}; to keep a monitor or a "
                "recorder, wrap the recipe's own env in its vector form, such as VecMonitor",
                stacklevel=5,
            )


def _warn_of_sharing(uncopied: list[str]) -> None:
    if uncopied:
        warnings.warn(
            f"the copies of env share {', '.join(uncopied)}, since it cannot be copied", stacklevel=6
        )
