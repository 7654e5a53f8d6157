"""Two vector envs that Stable-Baselines3 lacks."""

from typing import Any

import numpy as np
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from ee_agents.learning.vec_env import BatchedVecEnv

RETURN_DISCOUNT, REWARD_CLIP = 0.99, 10.0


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


class ScaledRewards(VecEnvWrapper):
    """Divides rewards by the running deviation of the return, as `VecNormalize(norm_obs=False)` does.

    Behind `VecNormalize` itself, `EvalCallback` refuses a plain env, and a saved model cannot show that its
    observations were left alone.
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
