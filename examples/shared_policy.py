"""Train one policy for all base stations on the PettingZoo env, and compare it with the central optimizer.

Each station sees only its own users' reports, and all are paid the efficiency of the cluster.
"""

import argparse
from typing import Any

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

import ee_agents
import ee_gym


class StationsAsEnvs(VecEnv):
    """Shows Stable-Baselines3 each station of several parallel envs as an env of its own."""

    def __init__(self, envs: list[Any]) -> None:
        self.envs, self.agents = envs, envs[0].possible_agents
        spaces = envs[0].observation_space(self.agents[0]), envs[0].action_space(self.agents[0])
        super().__init__(len(envs) * len(self.agents), *spaces)

    def reset(self) -> np.ndarray:
        firsts = [env.reset(seed=seed)[0] for env, seed in zip(self.envs, self._seeds, strict=False)]
        self._reset_seeds()
        return np.array([first[agent] for first in firsts for agent in self.agents])

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions.reshape(len(self.envs), len(self.agents), -1)

    def step_wait(self) -> VecEnvStepReturn:
        rows = []
        for env, actions in zip(self.envs, self.actions, strict=True):
            observations, rewards, *_ = env.step(dict(zip(self.agents, actions, strict=True)))
            is_over = not env.agents
            observations = env.reset()[0] if is_over else observations
            rows += [(observations[agent], rewards[agent], is_over) for agent in self.agents]
        observations, rewards, dones = map(np.array, zip(*rows, strict=True))
        return observations, rewards, dones, [{} for _ in rows]

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.envs[0], attr_name)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False] * self.num_envs

    def set_attr(self, *_: Any, **__: Any) -> None:
        raise NotImplementedError

    def env_method(self, *_: Any, **__: Any) -> list[Any]:
        raise NotImplementedError

    def close(self) -> None:
        for env in self.envs:
            env.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000, help="decisions to train on")
    parser.add_argument("--drops", type=int, default=200, help="unseen drops to compare on")
    arguments = parser.parse_args()

    envs = [ee_gym.parallel_env("EECluster-v0", reward="shared", episode_frames=10) for _ in range(16)]
    # An action has no effect on later frames, so the discount is 0.
    model = PPO(
        "MlpPolicy",
        StationsAsEnvs(envs),
        n_steps=64,
        batch_size=512,
        n_epochs=3,
        gamma=0,
        policy_kwargs={"log_std_init": -1.5},
        seed=0,
    ).learn(arguments.steps)

    def stations(state: np.ndarray) -> np.ndarray:
        views = envs[0].split_observation(state)
        return envs[0].join_actions(
            {agent: model.predict(view, deterministic=True)[0] for agent, view in views.items()}
        )

    print(ee_agents.compare("EECluster-v0", {"shared policy": stations}, drops=arguments.drops))


if __name__ == "__main__":
    main()
