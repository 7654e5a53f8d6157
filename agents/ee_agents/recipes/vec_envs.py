"""The recipes' vector envs, and their seeding."""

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
from ee_gym.wrappers import Wideband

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


class WrappedBatch(BatchedVecEnv):
    """Copies of an env behind one of ee-gym's wrappers, stepped as one batch, which takes half the time.

    Attributes:
        envs: a single wrapped env, which converts the batch's observations and actions, and in which
            `compare` finds the wrapper.
    """

    envs: list[Any]
    _frames: ClusterVecEnv

    def _wrapped(self, scenario: Scenario) -> Any:
        raise NotImplementedError

    def _observations(self, seen: np.ndarray) -> np.ndarray:
        """The rows that the agent sees of the env's own observations (B, size)."""
        raise NotImplementedError

    def reset(self) -> np.ndarray:
        self._frames._seeds, options = list(self._take_seeds()), self._take_options()
        self._frames.set_options(options)
        self._seen = self._frames.reset()
        if options:
            self.envs = [self._wrapped(self._frames.scenario)]
        self.reset_infos = [row for info in self._frames.reset_infos for row in self._infos(info)]
        return self._observations(self._seen)

    def _infos(self, info: dict[str, Any]) -> list[dict[str, Any]]:
        """The infos of one copy's rows."""
        return [info]

    def _attribute_of(self, row: int, name: str) -> Any:
        if hasattr(self, name):
            return getattr(self, name)
        return self._frames.get_attr(name, row * self._frames.num_envs // self.num_envs)[0]


class UserPricesVecEnv(WrappedBatch):
    def __init__(self, scenario: Scenario, n_envs: int) -> None:
        self.envs, self._frames = [self._wrapped(scenario)], ClusterVecEnv(scenario, n_envs)
        super().__init__(n_envs, self.envs[0].observation_space, self.envs[0].action_space)

    def _wrapped(self, scenario: Scenario) -> Any:
        return UserPrices(plain_env(scenario))

    def _observations(self, seen: np.ndarray) -> np.ndarray:
        return self.envs[0]._observations(seen)

    def step_wait(self) -> VecEnvStepReturn:
        (prices,) = self.envs
        actions = checked_action(self._actions, (self.num_envs, *(self.action_space.shape or ())))
        seen, rewards, dones, infos = self._frames.step(prices._actions(self._seen, actions))
        self._seen = np.asarray(seen)
        for row in np.flatnonzero(dones):
            infos[row]["terminal_observation"] = prices._observation(infos[row]["terminal_observation"])
        return self._observations(self._seen), rewards, dones, infos


class WidebandStationsVecEnv(WrappedBatch):
    """The rows of `StationsVecEnv` behind `Wideband`, with each station rewarded for its own cell."""

    def __init__(self, scenario: Scenario, n_envs: int) -> None:
        self.envs, self._frames = [self._wrapped(scenario)], ClusterVecEnv(scenario, n_envs)
        station = self.envs[0].possible_agents[0]
        spaces = self.envs[0].observation_space(station), self.envs[0].action_space(station)
        super().__init__(n_envs * scenario.n_cells, *spaces)

    def _wrapped(self, scenario: Scenario) -> Any:
        return Wideband(plain_env(scenario, "own_cell"))

    def _observations(self, seen: np.ndarray) -> np.ndarray:
        return np.concatenate(self.envs[0]._view.features(seen))

    def _infos(self, info: dict[str, Any]) -> list[dict[str, Any]]:
        return list(self.envs[0].env._split_info(info).values())

    def step_wait(self) -> VecEnvStepReturn:
        view, scenario = self.envs[0]._view, self._frames.scenario
        controls = checked_action(self._actions, (self.num_envs, view.n_controls))
        by_station = controls.reshape(-1, scenario.n_cells, view.n_controls)
        seen, _, dones, central_infos = self._frames.step(view.actions(self._seen, by_station))
        self._seen = np.asarray(seen)
        infos = [row for info in central_infos for row in self._infos_with_ending(info)]
        cell_rewards = np.concatenate([scenario.task.cell_rewards(scenario, info) for info in central_infos])
        rewards = view.reward(cell_rewards, np.array([info["arrived_bits"].sum() for info in infos]))
        return (
            self._observations(self._seen),
            rewards.astype(np.float32),
            dones.repeat(scenario.n_cells),
            infos,
        )

    def _infos_with_ending(self, central: dict[str, Any]) -> list[dict[str, Any]]:
        infos = self._infos(central)
        for info in infos:
            info["TimeLimit.truncated"] = central["TimeLimit.truncated"]
        if "terminal_observation" in central:
            for info, last in zip(
                infos, self._observations(central["terminal_observation"][None]), strict=True
            ):
                info["terminal_observation"] = last
        return infos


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
