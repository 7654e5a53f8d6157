"""Train one policy for all base stations on the PettingZoo env, and compare it with the central optimizer.

For each subcarrier a station sends its neighbours three numbers, the gains to its best user, and then sets
its own power. Its reward is that subcarrier's term of the cluster's GEE. The same term in a twin env, which
sees the same frames, is subtracted as a baseline.
"""

import argparse
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

import ee_agents
import ee_gym

N_SUBCARRIERS, N_STATIONS, N_TWINS = 16, 3, 8


def features(views: dict[str, np.ndarray]) -> np.ndarray:
    """(stations × subcarriers, 9) a station's own message, then those of its neighbours."""
    gains = np.reshape(list(views.values()), (N_STATIONS, N_SUBCARRIERS, N_STATIONS, -1))
    best = gains[:, :, :1].argmax(axis=-1, keepdims=True)  # A station's own gains come first.
    messages = np.maximum(np.take_along_axis(gains, best, axis=-1)[..., 0] - 0.5, -2)
    heard = [np.roll(messages, -shift, axis=0) for shift in range(N_STATIONS)]
    return np.concatenate(heard, axis=-1).reshape(-1, N_STATIONS**2)


class SlotsAsEnvs(VecEnv):
    """Shows Stable-Baselines3 each slot of several parallel envs as an env whose episodes last one step."""

    def __init__(self) -> None:
        self.render_mode = None
        self.envs = [ee_gym.parallel_env("EECluster-v0", episode_frames=1) for _ in range(2 * N_TWINS)]
        super().__init__(
            len(self.envs) * N_STATIONS * N_SUBCARRIERS, Box(-10, 10, (N_STATIONS**2,)), Box(-1, 1, (1,))
        )

    def reset(self) -> np.ndarray:
        seed = self._seeds[0]  # Each seed gets its own block of seeds, so that runs share no drops.
        seeds = [None if seed is None else N_TWINS * seed + row // 2 for row in range(len(self.envs))]
        self._reset_seeds()
        return np.concatenate(
            [features(env.reset(seed)[0]) for env, seed in zip(self.envs, seeds, strict=True)]
        )

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions.reshape(len(self.envs), N_STATIONS, N_SUBCARRIERS)

    def step_wait(self) -> VecEnvStepReturn:
        infos = [
            env.step(dict(zip(env.agents, levels, strict=True)))[-1].values()
            for env, levels in zip(self.envs, self.actions, strict=True)
        ]
        rate, consumed_w = (
            np.reshape([sum(info[name] for info in stations) for stations in infos], (N_TWINS, 2, 1, -1))
            for name in ("slot_rate", "slot_consumed_power_w")
        )
        credit = rate / rate.mean((1, 3), keepdims=True) - consumed_w / consumed_w.mean((1, 3), keepdims=True)
        rewards = np.repeat(credit - credit[:, ::-1], N_STATIONS, axis=2).ravel()
        return self.reset(), rewards, np.ones(self.num_envs, bool), [{} for _ in rewards]

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name)] * self.num_envs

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
    parser.add_argument("--steps", type=int, default=3_000_000, help="decisions to train on")
    parser.add_argument("--drops", type=int, default=200, help="unseen drops to compare on")
    parser.add_argument("--seed", type=int, default=0, help="for training and for the drops")
    arguments = parser.parse_args()

    model = PPO(
        "MlpPolicy",
        SlotsAsEnvs(),
        learning_rate=lambda left: 3e-3 * max(left, 0),
        n_steps=8,
        batch_size=1536,
        n_epochs=2,
        policy_kwargs={"log_std_init": -1.0},
        seed=arguments.seed,
    ).learn(arguments.steps)

    env = ee_gym.parallel_env("EECluster-v0")

    def stations(state: np.ndarray) -> np.ndarray:
        levels, _ = model.predict(features(env.split_observation(state)), deterministic=True)
        return env.join_actions(dict(zip(env.possible_agents, levels.reshape(N_STATIONS, -1), strict=True)))

    print(
        ee_agents.compare(
            "EECluster-v0", {"shared policy": stations}, drops=arguments.drops, seed=arguments.seed
        )
    )


if __name__ == "__main__":
    main()
