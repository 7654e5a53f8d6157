"""PPO on replicas of each frame."""

import math
from typing import Any

from stable_baselines3.common.vec_env import VecEnv

from ee_agents.kinds.subcarrier.replica_ppo import REPLICAS, ReplicaBuffer, ReplicaPolicy, ReplicasInARow
from ee_agents.learning.learner import SHORT_EPISODE_FRAMES
from ee_agents.learning.muon import MuonWithAdam
from ee_agents.learning.on_sb3 import StructuredPpo
from ee_gym.scenario import Scenario


class SubcarrierPpo(StructuredPpo):
    kind, default_steps, round_samples = "subcarrier", 500_000, 400_000
    noise_from_to = (0.45, 0.08)
    rollout_subcarriers = 4096

    def _make_env(self, scenarios: list[Scenario]) -> VecEnv:
        self.envs_per_frame = scenarios[0].n_subcarriers
        n_drops = math.ceil(self.rollout_subcarriers / (self.envs_per_frame * REPLICAS * len(scenarios)))
        short = [scenario.replace(episode_frames=SHORT_EPISODE_FRAMES) for scenario in scenarios]
        return ReplicasInARow(short, n_drops)

    @classmethod
    def defaults(cls, scenario: Scenario) -> dict[str, Any]:
        # One epoch: a fresh sample costs little more than a second look at an old one.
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
