"""`sb3_recipe`, and the table of which recipe serves which algorithm and task."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from gymnasium.spaces import Dict
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, is_vecenv_wrapped

from ee_agents.env_record import required_record
from ee_agents.recipes import hyperparameters
from ee_agents.recipes.envs import GivenEnv
from ee_agents.recipes.features import can_read
from ee_agents.recipes.policies import MLP_POLICIES, SlotObservations
from ee_agents.recipes.vec_envs import RecipeMonitor, spread_seed
from ee_baselines.policies.hints import EnvLike
from ee_gym.support import checks

BATCH_VALUES = 2**24
"""A large cluster gets fewer envs, so that a step observes at most this many gains."""


class Recipe(NamedTuple):
    keywords: Callable[[VecEnv], dict[str, Any]]
    n_envs: int
    wrappers: tuple[str, ...] = ()
    """Innermost first. Without any, the policy reads the env's own observation."""
    scales_rewards: bool = False
    is_per_station: bool = False


RECIPES: dict[str, dict[type, Recipe]] = {
    "full_buffers": {
        PPO: Recipe(hyperparameters.slot_ppo, 256),
        TD3: Recipe(hyperparameters.slot_td3, 128),
        SAC: Recipe(hyperparameters.slot_sac, 128),
        DQN: Recipe(hyperparameters.library_defaults, 1, ("PerSubcarrier", "DiscretePower")),
    },
    "traffic": {
        PPO: Recipe(hyperparameters.traffic_ppo, 16, ("Wideband",), scales_rewards=True),
        DQN: Recipe(hyperparameters.library_defaults, 1, ("Wideband", "DiscretePower")),
    },
    "sleep": {
        PPO: Recipe(hyperparameters.sleep_ppo, 32, ("Wideband",), scales_rewards=True, is_per_station=True),
        DQN: Recipe(hyperparameters.library_defaults, 1, ("Wideband", "DiscretePower")),
    },
    "min_rates": {PPO: Recipe(hyperparameters.min_rates_ppo, 32, ("UserPrices",), scales_rewards=True)},
}
"""Each task's recipes, by the task's name and the algorithm."""
PER_SUBCARRIER_RECIPES: dict[type, Recipe] = {
    PPO: Recipe(hyperparameters.library_defaults, 1, ("PerSubcarrier",)),
    TD3: Recipe(hyperparameters.library_defaults_with_noise, 1, ("PerSubcarrier",)),
    SAC: Recipe(hyperparameters.library_defaults, 1, ("PerSubcarrier",)),
    DQN: Recipe(hyperparameters.library_defaults, 1, ("PerSubcarrier", "DiscretePower")),
}
"""The recipes for an env that is already behind `PerSubcarrier`."""


def sb3_recipe(algorithm: type[BaseAlgorithm], env: EnvLike, seed: int | None = None) -> dict[str, Any]:
    """Return the keywords with which a Stable-Baselines3 algorithm learns an env.

    Train with `PPO(**sb3_recipe(PPO, env)).learn(steps)`, and score the model with `compare`. The recipe
    depends on the task:

    - Full buffers: PPO, TD3 and SAC get a policy that all subcarriers and stations share, and no wrapper.
      Start with 300,000 steps. DQN gets `DiscretePower(PerSubcarrier(env))`; start with 100,000 steps.
    - Traffic: PPO gets `Wideband`, and DQN `DiscretePower(Wideband(env))`. Start with 200,000 steps.
    - Sleep levels: the same wrappers. With PPO the stations share one policy, which needs the `pettingzoo`
      extra and about 1,600,000 steps.
    - Minimum rates: PPO gets `UserPrices` and a policy that the users share. Start with 200,000 steps.

    DQN has the library's hyperparameters, as has any algorithm if `env` is already behind `PerSubcarrier`.
    In the other recipes the learning rate decays linearly to 1% over each call of `learn`, even with
    `reset_num_timesteps=False`, and the scale of the rewards does not matter. So the critics' values are not
    in the env's units.

    `verbose=1` or `tensorboard_log` shows `ep_rew_mean` in the env's own units, with exploration on. With
    full buffers it soon varies more with the drops than with the policy, so judge a model by `compare`. A
    callback's step is one step of all envs, so divide `EvalCallback`'s `eval_freq` by their number. Its env
    is a second `sb3_recipe(PPO, env)["env"]`.

    A saved model loads without an env, and `compare` rebuilds ee-gym's wrappers for it. To train on, use
    `PPO.load(path, sb3_recipe(PPO, env)["env"], seed=None)`, or give `load` a new seed: with the saved seed
    it would replay the first run's drops. To fine-tune with other settings, build a new model from the new
    env's recipe, and call its `set_parameters(path)`.

    Args:
        algorithm: The class `PPO`, `TD3`, `SAC` or `DQN` of Stable-Baselines3, or a subclass.
        env: An env id, which may be your own, or an env in any wrappers. A single env is copied with its
            wrappers, and missing wrappers are added. A subclass with its own `step` or `reset` is copied too.
            Monitors and recorders are left out, with a warning, and the copies use only the training part of
            a channel file. A vector env sets the number of copies, while rollouts keep their size; few copies
            put few drops in a batch, which slows learning. A `VecEnv` that has the recipe's wrappers is used
            as it is.
        seed: The algorithm's seed, which also seeds the envs. Different seeds give independent drops; to
            that end, a `VecEnv` that is used as it is gets a hash of the seed. With None, every run differs.

    Returns:
        A plain dict of the algorithm's keywords, with `policy` and a vector `env` among them. Any entry can
        be overridden. The policies for full buffers and minimum rates refuse, by name, what they cannot use:
        `use_sde`, and all `policy_kwargs` but `net_arch`, `activation_fn`, `optimizer_class` with its
        `optimizer_kwargs`, `log_std_init` (PPO, SAC) and `n_critics` (TD3, SAC). With full buffers, another
        `env` must come from `sb3_recipe` or `ClusterVecEnv`.

    Raises:
        TypeError: If `algorithm` is not a class.
        ValueError: If there is no recipe for this algorithm and env. The message says what would work.

    Example:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import PPO
        >>> import ee_agents
        >>> env = gym.make("EEClusterTraffic-v0", n_cells=2, n_subcarriers=2)
        >>> recipe = ee_agents.sb3_recipe(PPO, env, seed=0)
        >>> recipe["gamma"], recipe["env"].num_envs
        (0.95, 16)
        >>> model = PPO(**recipe | {"n_steps": 16}).learn(256)
        >>> model.num_timesteps
        256
    """
    seed = None if seed is None else checks.integer("seed", seed, 0, 2**32 - 1)
    given = GivenEnv(env)
    recipe = _recipe_for(algorithm, given)
    n_envs = min(recipe.n_envs, max(1, BATCH_VALUES // math.prod(given.scenario.shape)))
    envs = given.for_training(recipe.wrappers, n_envs, _is_per_station(recipe, given), recipe.scales_rewards)
    if not recipe.wrappers:
        envs.observation_space = _space_for_slots(envs, given)
    keywords = recipe.keywords(envs)
    policy = keywords.pop("policy")
    if policy == "MlpPolicy" and not isinstance(envs.observation_space, Dict):  # The library refuses that.
        policy = MLP_POLICIES.get(algorithm.policy_aliases[policy], policy)
    if not is_vecenv_wrapped(envs, RecipeMonitor):  # The user's own VecEnv keeps the library's seeding.
        seed = spread_seed(seed, envs.num_envs)
    # The networks are too small to gain from a GPU.
    return {"policy": policy, "env": envs, **keywords, "seed": seed, "device": "cpu"}


def _recipe_for(algorithm: Any, given: GivenEnv) -> Recipe:
    if not isinstance(algorithm, type):
        raise TypeError(f"algorithm must be a class, such as stable_baselines3.PPO, got {algorithm!r}")
    scenario, wrapping = given.scenario, given.wrapping
    case = "sleep levels" if scenario.task.name == "sleep" else scenario.task.title
    recipes = PER_SUBCARRIER_RECIPES if wrapping.has("PerSubcarrier") else RECIPES[scenario.task.name]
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
    if "PerSubcarrier" in recipe.wrappers and (skipped := wrapping.beneath("PerSubcarrier")):
        warnings.warn(
            "the recipe trains behind PerSubcarrier, which makes its own observations and rewards, so any "
            f"change that {', '.join(skipped)} makes to them is not used; use PPO, TD3 or SAC without it",
            stacklevel=3,
        )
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


def _space_for_slots(envs: VecEnv, given: GivenEnv) -> SlotObservations:
    """The envs' observation space as `SlotObservations`, if the shared policy can read it."""
    space: Any = envs.observation_space
    record = required_record(space)
    if not can_read(record, space, envs.action_space):
        raise ValueError(
            f"the recipe's policy needs the env's own observation and action spaces, but behind "
            f"{', '.join(given.wrapping.active)} they differ; leave that out, or put it around PerSubcarrier"
        )
    return record.attached_to(SlotObservations(space.low, space.high))
