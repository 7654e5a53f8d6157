"""The vector envs of the recipes for the sequential tasks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecMonitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from ee_agents.env_record import plain_env
from ee_agents.learning.vec_env import BatchedVecEnv, ClusterVecEnv
from ee_baselines import UserPrices
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import checked_action

RETURN_DISCOUNT, REWARD_CLIP = 0.99, 10.0


def spread_seed(seed: int | None, n_envs: int) -> int | None:
    """The seed for the first of `n_envs` envs, such that different seeds give different drops to all.

    Stable-Baselines3 gives env i the seed s + i, so runs with the seeds 0 and 1 would share all envs but one.
    The result has 31 bits, since users' envs may pass s + i to generators that take only 32.
    """
    if seed is None or n_envs == 1:
        return seed
    return int(np.random.SeedSequence(seed).generate_state(1)[0]) // 2


class RecipeMonitor(VecMonitor):
    """The monitor around the envs that a recipe builds. It also gives different seeds independent drops."""

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        return self.venv.seed(spread_seed(seed, self.num_envs))


class StationsVecEnv(BatchedVecEnv):
    """A row for each station of each PettingZoo parallel env, so that the stations share one policy."""

    def __init__(self, envs: list[Any]) -> None:
        self.envs, self._stations = envs, list(envs[0].possible_agents)
        spaces = envs[0].observation_space(self._stations[0]), envs[0].action_space(self._stations[0])
        super().__init__(len(envs) * len(self._stations), *spaces)

    def reset(self) -> np.ndarray:
        seeds, options = self._take_seeds(), self._take_options()
        started = [env.reset(seed=seed, options=options) for env, seed in zip(self.envs, seeds, strict=False)]
        self.reset_infos = [infos[station] for _, infos in started for station in self._stations]
        return np.stack([observations[station] for observations, _ in started for station in self._stations])

    def step_wait(self) -> VecEnvStepReturn:
        rows = []
        for env, actions in zip(self.envs, np.split(self._actions, len(self.envs)), strict=True):
            last, rewards, terminated, truncated, infos = env.step(
                dict(zip(self._stations, actions, strict=True))
            )
            is_over = any(terminated.values()) or any(truncated.values())
            observations = env.reset()[0] if is_over else last
            for station in self._stations:
                info = infos[station] | {"TimeLimit.truncated": is_over and not terminated[station]}
                if is_over:
                    info["terminal_observation"] = last[station]
                rows.append((observations[station], rewards[station], is_over, info))
        observations, rewards, dones, infos = zip(*rows, strict=True)
        return np.stack(observations), np.array(rewards, np.float32), np.array(dones), list(infos)

    def _attribute_of(self, row: int, name: str) -> Any:
        return getattr(self if hasattr(self, name) else self.envs[row // len(self._stations)], name)


class UserPricesVecEnv(BatchedVecEnv):
    """Copies of an env behind `UserPrices`, stepped as one batch, which takes half the time.

    Attributes:
        envs: a single wrapped env, which converts the batch's observations and actions, and in which
            `compare` finds the wrapper.
    """

    def __init__(self, scenario: Scenario, n_envs: int) -> None:
        self.envs, self._frames = [UserPrices(plain_env(scenario))], ClusterVecEnv(scenario, n_envs)
        super().__init__(n_envs, self.envs[0].observation_space, self.envs[0].action_space)

    def reset(self) -> np.ndarray:
        self._frames._seeds, options = list(self._take_seeds()), self._take_options()
        self._frames.set_options(options)
        self._seen = self._frames.reset()
        self.reset_infos = self._frames.reset_infos
        if options:
            self.envs = [UserPrices(plain_env(self._frames.scenario))]
        return self.envs[0]._observations(self._seen)

    def step_wait(self) -> VecEnvStepReturn:
        (prices,) = self.envs
        actions = checked_action(self._actions, (self.num_envs, *(self.action_space.shape or ())))
        seen, rewards, dones, infos = self._frames.step(prices._actions(self._seen, actions))
        self._seen = np.asarray(seen)
        for row in np.flatnonzero(dones):
            infos[row]["terminal_observation"] = prices._observation(infos[row]["terminal_observation"])
        return prices._observations(self._seen), rewards, dones, infos

    def _attribute_of(self, row: int, name: str) -> Any:
        return getattr(self, name) if hasattr(self, name) else self._frames.get_attr(name, row)[0]


class ScaledRewards(VecEnvWrapper):
    """Divides rewards by the return's running standard deviation, as `VecNormalize(norm_obs=False)` does.

    Behind `VecNormalize` itself, `EvalCallback` refuses a plain env, and a saved model cannot show that its
    observations were not normalized.
    """

    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv)
        self._returns, self._statistics = np.zeros(self.num_envs), RunningMeanStd()

    def reset(self) -> VecEnvObs:
        self._returns[:] = 0
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        self._returns = RETURN_DISCOUNT * self._returns + rewards
        self._statistics.update(self._returns)
        self._returns[dones] = 0
        scaled = np.clip(rewards / np.sqrt(self._statistics.var + 1e-8), -REWARD_CLIP, REWARD_CLIP)
        return observations, scaled.astype(np.float32), dones, infos
