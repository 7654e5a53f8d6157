"""The learner with one Gaussian for each subcarrier, with which the first two releases' runs resume.

It is Stable-Baselines3's PPO, but the network runs once for all replicas, since their observations are equal.
"""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.type_aliases import RolloutBufferSamples
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ee_agents.learning.learner import SHORT_EPISODE_FRAMES
from ee_agents.learning.muon import MuonWithAdam
from ee_agents.older.on_sb3 import StructuredPpo
from ee_agents.older.subcarrier.vec_env import SubcarrierVecEnv
from ee_agents.sb3_learners import SubcarrierPolicy
from ee_gym.scenario import Scenario

REPLICAS = 4


class ReplicasInARow(VecEnvWrapper):
    """A `SubcarrierVecEnv` in the order (drop, subcarrier, replica)."""

    def __init__(self, scenarios: list[Scenario], n_drops: int) -> None:
        super().__init__(SubcarrierVecEnv(scenarios, n_drops, replicas=REPLICAS))
        inner = np.arange(self.num_envs).reshape(-1, REPLICAS, scenarios[0].n_subcarriers)
        self._order = inner.swapaxes(1, 2).ravel()
        self._back = np.argsort(self._order)

    def reset(self) -> Any:
        return np.take(self.venv.reset(), self._order, axis=0)  # type: ignore[arg-type]

    def step_async(self, actions: np.ndarray) -> None:
        self.venv.step_async(actions.take(self._back, axis=0))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        return np.take(observations, self._order, axis=0), rewards[self._order], dones, infos  # type: ignore[arg-type]


class ReplicaBuffer(RolloutBuffer):
    """A buffer that shuffles subcarriers and keeps their replicas adjacent. Batches hold whole groups."""

    def get(self, batch_size: int | None = None) -> Generator[RolloutBufferSamples, None, None]:
        stored = self.observations, self.actions, self.values, self.log_probs, self.advantages, self.returns
        groups = [array.reshape(-1, REPLICAS, *array.shape[2:]) for array in stored]
        order = torch.randperm(len(groups[0]))  # Seeded for each round, as the actions are.
        for chosen in order.split(math.ceil((batch_size or order.numel() * REPLICAS) / REPLICAS)):
            yield RolloutBufferSamples(*(torch.from_numpy(one)[chosen].flatten(0, 1) for one in groups))


class ReplicaPolicy(SubcarrierPolicy):
    """A policy that evaluates its network once for each group of adjacent replicas."""

    def forward(self, obs: torch.Tensor, deterministic: bool = False) -> tuple[Any, Any, Any]:
        distribution = self.get_distribution(obs)
        actions = distribution.get_actions(deterministic)
        return actions, self.predict_values(obs), distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: torch.Tensor) -> tuple[Any, Any, Any]:
        distribution = self.get_distribution(obs)
        return self.predict_values(obs), distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: Any) -> Distribution:
        means = self.action_net(self.mlp_extractor.forward_actor(obs[::REPLICAS]))
        return self.action_dist.proba_distribution(means.repeat_interleave(REPLICAS, dim=0), self.log_std)


class GaussianPpo(StructuredPpo):
    kind, default_steps, round_samples = "subcarrier", 500_000, 400_000
    std_schedule = (0.45, 0.08)
    rollout_subcarriers = 4096

    def _make_env(self, scenarios: list[Scenario]) -> VecEnv:
        self.envs_per_frame = scenarios[0].n_subcarriers
        n_drops = math.ceil(self.rollout_subcarriers / (self.envs_per_frame * REPLICAS * len(scenarios)))
        short = [scenario.replace(episode_frames=SHORT_EPISODE_FRAMES) for scenario in scenarios]
        return ReplicasInARow(short, n_drops)

    @classmethod
    def defaults(cls, scenario: Scenario) -> dict[str, Any]:
        """Runs of the first release do not record these defaults, so they must never change."""
        rollouts = {"n_steps": 1, "batch_size": None, "n_epochs": 1, "clip_range": 0.2}
        return {"learning_rate": 4e-3, "net_arch": [128, 128, 128]} | rollouts

    def _make_model(self, env: VecEnv, scenario: Scenario, seed: int) -> Any:
        net_arch = {"pi": self.options["net_arch"], "vf": []}
        return self._ppo(
            ReplicaPolicy,
            env,
            gamma=0,
            rollout_buffer_class=ReplicaBuffer,
            **self._keywords(seed, net_arch=net_arch, optimizer_class=MuonWithAdam),
        )
