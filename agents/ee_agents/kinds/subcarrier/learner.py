"""PPO on replicas of each frame."""

import math
from typing import Any

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv

from ee_agents.kinds.subcarrier.vec_env import SubcarrierVecEnv
from ee_agents.learning.learner import SHORT_EPISODE_FRAMES
from ee_agents.learning.muon import MuonWithAdam
from ee_agents.learning.on_sb3 import StructuredPpo
from ee_agents.sb3_learners import SubcarrierPolicy
from ee_gym.scenario import Scenario


class SubcarrierPpo(StructuredPpo):
    kind, default_steps, round_samples = "subcarrier", 500_000, 400_000
    learning_rate, noise_from_to = 4e-3, (0.45, 0.08)
    rollout_subcarriers, replicas = 4096, 4

    def _make_env(self, scenarios: list[Scenario]) -> VecEnv:
        self.envs_per_frame = scenarios[0].n_subcarriers
        n_drops = math.ceil(self.rollout_subcarriers / (self.envs_per_frame * self.replicas * len(scenarios)))
        short = [scenario.replace(episode_frames=SHORT_EPISODE_FRAMES) for scenario in scenarios]
        return SubcarrierVecEnv(short, n_drops, replicas=self.replicas)

    def _make_model(self, env: VecEnv, scenario: Scenario, seed: int) -> Any:
        return PPO(
            SubcarrierPolicy,
            env,
            n_steps=1,
            batch_size=env.num_envs // 4,
            n_epochs=1,  # A fresh sample costs little more than a second look at an old one.
            gamma=0,
            policy_kwargs={"optimizer_class": MuonWithAdam},
            seed=seed,
            device="cpu",
        )
