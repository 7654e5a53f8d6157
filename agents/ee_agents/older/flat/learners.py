"""Stock PPO, SAC and TD3."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv
from torch import nn

from ee_agents.learning.learner import Round
from ee_agents.older.on_sb3 import Ppo, Sb3Learner
from ee_agents.older.perceptron import Perceptron
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import Spaces

RANDOM_STEPS = 1000
SEQUENTIAL_DISCOUNT = 0.9
"""The discount is low because these critics are noisy. A queue is emptied every few frames, so a short
horizon loses little."""


def _shared_defaults(scenario: Scenario) -> dict[str, Any]:
    return {
        "learning_rate": 3e-4,
        "net_arch": [128, 128],
        "gamma": SEQUENTIAL_DISCOUNT if scenario.task.is_sequential else 0.0,
    }


class FlatPpo(Ppo):
    kind, default_steps, round_samples = "flat", 1_000_000, 100_000

    @classmethod
    def defaults(cls, scenario: Scenario) -> dict[str, Any]:
        rollouts = {"n_steps": 64, "batch_size": 512, "n_epochs": 3, "clip_range": 0.2, "gae_lambda": 0.95}
        return _shared_defaults(scenario) | rollouts | {"ent_coef": 0.0}

    def _make_model(self, env: VecEnv, scenario: Scenario, seed: int) -> Any:
        return PPO("MlpPolicy", env, **self._keywords(seed, log_std_init=-1.5))


class _OffPolicy(Sb3Learner):
    """The replay buffer is not part of a checkpoint; after a resume it fills again."""

    kind, default_steps, round_samples = "flat", 200_000, 20_000

    def _optimizers(self) -> list[torch.optim.Optimizer]:
        return [self.model.actor.optimizer, self.model.critic.optimizer]

    def learn(self, work: Round) -> int:
        if work.progress[0] > 0:
            self.model.learning_starts = 0  # Random actions are for the start of a run, not of a resume.
        return super().learn(work)

    @classmethod
    def defaults(cls, scenario: Scenario) -> dict[str, Any]:
        buffer_size = min(100_000, 2**26 // len(Spaces(scenario).observation_space.low))
        return _shared_defaults(scenario) | {"batch_size": 256, "buffer_size": buffer_size}


class FlatSac(_OffPolicy):
    @classmethod
    def defaults(cls, scenario: Scenario) -> dict[str, Any]:
        # One slot moves the reward by hundredths, so the usual entropy weight of 1 would dominate it.
        # With much less than this, the actor exploits the critic's errors.
        return super().defaults(scenario) | {"ent_coef": 5e-3}

    def _make_model(self, env: VecEnv, scenario: Scenario, seed: int) -> Any:
        return SAC("MlpPolicy", env, learning_starts=RANDOM_STEPS, **self._keywords(seed))

    def network(self) -> Perceptron:
        return Perceptron([*self.model.actor.latent_pi, self.model.actor.mu, nn.Tanh()])


class FlatTd3(_OffPolicy):
    def _make_model(self, env: VecEnv, scenario: Scenario, seed: int) -> Any:
        zeros = np.zeros(env.action_space.shape or ())
        # Without weight decay and a slow actor, the critic's errors drive every slot to off or full power.
        options = self._keywords(seed, optimizer_kwargs={"weight_decay": 1e-2})
        return TD3(
            "MlpPolicy",
            env,
            action_noise=NormalActionNoise(zeros, zeros + 0.3),
            policy_delay=8,
            learning_starts=RANDOM_STEPS,
            **options,
        )

    def network(self) -> Perceptron:
        return Perceptron(self.model.actor.mu)
