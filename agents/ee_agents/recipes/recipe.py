"""`sb3_recipe`, and the table of which recipe serves which algorithm and task."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import VecEnv

from ee_agents.env_record import required_record
from ee_agents.recipes import hyperparameters as numbers
from ee_agents.recipes.envs import GivenEnv
from ee_agents.recipes.features import can_read
from ee_gym.support import checks

BATCH_VALUES = 2**24
"""A large cluster gets fewer envs, so that a step observes at most so many gains."""


class Recipe(NamedTuple):
    keywords: Callable[[VecEnv], dict[str, Any]]
    n_envs: int
    wrappers: tuple[str, ...] = ()
    """Innermost first. Without any, the policy is one of `policies.py`."""
    scales_rewards: bool = False
    is_per_station: bool = False


RECIPES: dict[str, dict[type, Recipe]] = {
    "full buffers": {
        PPO: Recipe(numbers.slot_ppo, 256),
        TD3: Recipe(numbers.slot_td3, 128),
        SAC: Recipe(numbers.slot_sac, 128),
        DQN: Recipe(numbers.library_defaults, 1, ("PerSubcarrier", "DiscretePower")),
    },
    "PerSubcarrier": {
        PPO: Recipe(numbers.library_defaults, 1, ("PerSubcarrier",)),
        TD3: Recipe(numbers.library_defaults_with_noise, 1, ("PerSubcarrier",)),
        SAC: Recipe(numbers.library_defaults, 1, ("PerSubcarrier",)),
        DQN: Recipe(numbers.library_defaults, 1, ("PerSubcarrier", "DiscretePower")),
    },
    "traffic": {
        PPO: Recipe(numbers.traffic_ppo, 16, ("Wideband",), scales_rewards=True),
        DQN: Recipe(numbers.library_defaults, 1, ("Wideband", "DiscretePower")),
    },
    "sleep levels": {
        PPO: Recipe(numbers.sleep_ppo, 32, ("Wideband",), scales_rewards=True, is_per_station=True),
        DQN: Recipe(numbers.library_defaults, 1, ("Wideband", "DiscretePower")),
    },
    "minimum rates": {PPO: Recipe(numbers.min_rates_ppo, 32, ("UserPrices",), scales_rewards=True)},
}


def sb3_recipe(algorithm: type, env: Any, seed: int | None = None) -> dict[str, Any]:
    """The keywords with which a stock algorithm learns `env`: `PPO(**sb3_recipe(PPO, env)).learn(700_000)`.

    The result is a plain dict, with `policy` and a vector `env` among its entries. Print it, and override any
    entry. docs/own-agent.md says what each task gets.

    Args:
        algorithm: Stable-Baselines3's PPO, TD3, SAC or DQN, or a subclass.
        env: an id or an env, in any wrappers. A single env is copied with its wrappers, and a `VecEnv` that
            has the wrappers which the recipe needs is used as it is.
        seed: of the algorithm, which seeds the envs.
    """
    seed = None if seed is None else checks.integer("seed", seed, 0, 2**32 - 1)
    given = GivenEnv(env)
    recipe = _recipe_for(algorithm, given)
    n_envs = min(recipe.n_envs, max(1, BATCH_VALUES // math.prod(given.scenario.shape)))
    envs = given.for_training(recipe.wrappers, n_envs, _is_per_station(recipe, given), recipe.scales_rewards)
    if not recipe.wrappers:
        _check_own_spaces(envs, given)
    keywords = recipe.keywords(envs)
    # The networks are too small to gain from a GPU.
    return {"policy": keywords.pop("policy"), "env": envs, **keywords, "seed": seed, "device": "cpu"}


def _recipe_for(algorithm: Any, given: GivenEnv) -> Recipe:
    if not isinstance(algorithm, type):
        raise TypeError(f"algorithm must be a class, such as stable_baselines3.PPO, got {algorithm!r}")
    scenario, wrapping = given.scenario, given.wrapping
    case = "sleep levels" if scenario.settings().get("sleep_levels") else scenario.task.title
    recipes = RECIPES["PerSubcarrier" if wrapping.has("PerSubcarrier") else case]
    recipe = next((recipe for kind, recipe in recipes.items() if issubclass(algorithm, kind)), None)
    if recipe is None:
        working = " or ".join(kind.__name__ for kind in recipes)
        raise ValueError(f"there is no recipe for {algorithm.__name__} with {case}; use {working}")
    if scenario.scheduling == "agent":
        raise ValueError("there is no recipe for scheduling='agent', since they set only powers; use 'rule'")
    if wrapping.has("DiscretePower") and issubclass(algorithm, TD3 | SAC):
        raise ValueError(
            f"{algorithm.__name__} needs continuous actions; leave DiscretePower out, or use DQN"
        )
    if wrapping.is_per_station and "Wideband" not in recipe.wrappers:
        raise ValueError(f"there is no recipe for a parallel_env with {case}; pass the env of gym.make")
    return recipe


def _is_per_station(recipe: Recipe, given: GivenEnv) -> bool:
    """A user's wrappers fit only the kind of env that they were put around."""
    if not given.wrapping.active:
        return recipe.is_per_station or given.wrapping.is_per_station
    if recipe.is_per_station and not given.wrapping.is_per_station:
        warnings.warn(
            f"behind {', '.join(given.wrapping.active)}, one agent acts for all stations and learns sleep "
            "levels poorly; for a policy that they share, pass the env without wrappers, or a parallel_env",
            stacklevel=3,
        )
    return given.wrapping.is_per_station


def _check_own_spaces(envs: VecEnv, given: GivenEnv) -> None:
    if not can_read(required_record(envs.observation_space), envs.observation_space, envs.action_space):
        raise ValueError(
            f"the recipe's policy needs the env's own observation and action spaces, but behind "
            f"{', '.join(given.wrapping.active)} they differ; leave that out, or put it around PerSubcarrier"
        )
