"""Stock PPO, SAC and TD3."""

import math
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv
from torch import nn

from ee_agents.learning.learner import Round
from ee_agents.learning.on_sb3 import Ppo, Sb3Learner
from ee_agents.learning.perceptron import Perceptron
from ee_gym.scenario import Scenario

SEQUENTIAL_DISCOUNT = 0.9
"""Low, since these critics are noisy. A queue is emptied every few frames, so it loses little."""


def _discount(scenario: Scenario) -> float:
    return SEQUENTIAL_DISCOUNT if scenario.task.is_sequential else 0.0


class FlatPpo(Ppo):
    kind, default_steps, round_samples = "flat", 1_000_000, 100_000

    def _make_model(self, env: VecEnv, scenario: Scenario, seed: int) -> Any:
        return PPO(
            "MlpPolicy",
            env,
            n_steps=64,
            batch_size=512,
            n_epochs=3,
            gamma=_discount(scenario),
            policy_kwargs={"net_arch": [128, 128], "log_std_init": -1.5},
            seed=seed,
            device="cpu",
        )


class _OffPolicy(Sb3Learner):
    """The replay buffer is not part of a checkpoint; after a resume it fills again."""

    kind, default_steps, round_samples = "flat", 200_000, 20_000

    def _optimizers(self) -> list[torch.optim.Optimizer]:
        return [self.model.actor.optimizer, self.model.critic.optimizer]

    def learn(self, work: Round) -> int:
        if work.progress[0] > 0:
            self.model.learning_starts = 0  # Random actions are for the start of a run, not of a resume.
        return super().learn(work)

    @staticmethod
    def _options(env: VecEnv, scenario: Scenario, seed: int) -> dict[str, Any]:
        observation_size = math.prod(env.observation_space.shape or ())
        return {
            "buffer_size": min(100_000, 2**26 // observation_size),
            "learning_starts": 1000,
            "gamma": _discount(scenario),
            "policy_kwargs": {"net_arch": [128, 128]},
            "seed": seed,
            "device": "cpu",
        }


class FlatSac(_OffPolicy):
    def _make_model(self, env: VecEnv, scenario: Scenario, seed: int) -> Any:
        # One slot moves the reward by hundredths, so the usual entropy bonus of 1 would drown it.
        # With much less than this, the actor chases the critic's errors.
        return SAC("MlpPolicy", env, ent_coef=5e-3, **self._options(env, scenario, seed))

    def network(self) -> Perceptron:
        return Perceptron([*self.model.actor.latent_pi, self.model.actor.mu, nn.Tanh()])


class FlatTd3(_OffPolicy):
    def _make_model(self, env: VecEnv, scenario: Scenario, seed: int) -> Any:
        zeros = np.zeros(env.action_space.shape or ())
        options = self._options(env, scenario, seed)
        # Without weight decay and a slow actor, the critic's errors drive every slot to off or full power.
        options["policy_kwargs"]["optimizer_kwargs"] = {"weight_decay": 1e-2}
        return TD3(
            "MlpPolicy", env, action_noise=NormalActionNoise(zeros, zeros + 0.3), policy_delay=8, **options
        )

    def network(self) -> Perceptron:
        return Perceptron(self.model.actor.mu)
