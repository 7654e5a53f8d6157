"""The learners that run on Stable-Baselines3."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Space
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.vec_env import VecEnv
from torch import nn

from ee_agents.learner import SHORT_EPISODE_FRAMES, Round, rate_scale
from ee_agents.network import Perceptron
from ee_agents.optimizer import MuonWithAdam
from ee_agents.station_env import StationVecEnv
from ee_agents.subcarrier_env import SubcarrierVecEnv
from ee_agents.vec_env import ClusterVecEnv
from ee_baselines.base_policy import batch_size
from ee_gym.scenario import Scenario

TRAFFIC_DISCOUNT = 0.9
"""For the flat agents, whose critics are noisy. A queue is emptied every few frames, so it loses little."""


class SubcarrierPolicy(ActorCriticPolicy):
    """The policy class for PPO on `SubcarrierVecEnv`.

    The critic is linear, since that env's rewards are centred already.
    """

    def __init__(
        self, observation_space: Space, action_space: Space, lr_schedule: Schedule, **options: Any
    ) -> None:
        defaults: dict[str, Any] = {
            "net_arch": {"pi": [128, 128, 128], "vf": []},
            "activation_fn": nn.SiLU,
            "log_std_init": -1.5,
        }
        super().__init__(observation_space, action_space, lr_schedule, **defaults | options)


class _Sb3Learner:
    """Each round trains one model on fresh envs, seeded for that round alone."""

    kind = "flat"
    learning_rate = 3e-4
    envs_per_frame = 1
    default_steps: int
    round_samples: int

    def __init__(self, scenarios: list[Scenario], rng: np.random.Generator) -> None:
        self.model = self._make_model(self._make_env(scenarios), scenarios[0], int(rng.integers(2**31)))
        self.module: nn.Module = self.model.policy
        self.optimizers = self._optimizers()

    def _optimizers(self) -> list[torch.optim.Optimizer]:
        return [self.model.policy.optimizer]

    def round_steps(self, scenario: Scenario) -> int:
        return math.ceil(self.round_samples / self.envs_per_frame)

    def _make_env(self, scenarios: list[Scenario]) -> VecEnv:
        return ClusterVecEnv(scenarios[0], 32)

    def _make_model(self, env: VecEnv, scenario: Scenario, seed: int) -> Any:
        raise NotImplementedError

    def network(self) -> Perceptron:
        raise NotImplementedError

    def learn(self, work: Round) -> int:
        model, scale = self.model, rate_scale(sum(work.progress) / 2)
        model.set_env(self._make_env(work.scenarios))
        model.set_random_seed(int(work.rng.integers(2**31)))
        model.set_logger(work.logger)
        model.lr_schedule = lambda _: self.learning_rate * scale
        start = model.num_timesteps

        def frames_done() -> int:
            return (model.num_timesteps - start) // self.envs_per_frame

        callback = _EveryStep(lambda: work.report_steps(frames_done()))
        model.learn(work.steps * self.envs_per_frame, callback, log_interval=None, reset_num_timesteps=False)
        return frames_done()


class _EveryStep(BaseCallback):
    def __init__(self, call: Callable[[], None]) -> None:
        super().__init__()
        self._call = call

    def _on_step(self) -> bool:
        self._call()
        return True


def _discount(scenario: Scenario) -> float:
    return TRAFFIC_DISCOUNT if scenario.has_traffic else 0.0


class FlatPpo(_Sb3Learner):
    default_steps, round_samples = 1_000_000, 100_000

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

    def network(self) -> Perceptron:
        return Perceptron([*self.model.policy.mlp_extractor.policy_net, self.model.policy.action_net])


class _StructuredPpo(FlatPpo):
    """Exploration follows a schedule: left to PPO it dies out before switching off is discovered."""

    noise_from_to: tuple[float, float]

    def _optimizers(self) -> list[torch.optim.Optimizer]:
        return [self.model.policy.optimizer, self.model.policy.optimizer.muon]

    def learn(self, work: Round) -> int:
        log_std = np.interp(sum(work.progress) / 2, [0, 1], np.log(self.noise_from_to))
        self.model.policy.log_std.requires_grad_(False).fill_(log_std)
        return super().learn(work)


class SubcarrierPpo(_StructuredPpo):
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


class StationPpo(_StructuredPpo):
    kind, default_steps, round_samples = "station", 3_000_000, 400_000
    learning_rate, noise_from_to = 2e-3, (0.3, 0.08)

    def _make_env(self, scenarios: list[Scenario]) -> VecEnv:
        self.envs_per_frame = scenarios[0].n_cells
        return StationVecEnv(scenarios[0], batch_size(scenarios[0], 512))

    def _make_model(self, env: VecEnv, scenario: Scenario, seed: int) -> Any:
        network = {
            "net_arch": [96, 96],
            "activation_fn": nn.SiLU,
            "log_std_init": -1.2,
            "optimizer_class": MuonWithAdam,
        }
        return PPO(
            "MlpPolicy",
            env,
            n_steps=8,
            batch_size=env.num_envs * 2,
            n_epochs=1,
            gamma=0.995,  # A lower discount makes waiting look cheaper than it is.
            gae_lambda=0.3,
            policy_kwargs=network,
            seed=seed,
            device="cpu",
        )


class _OffPolicy(_Sb3Learner):
    """The replay buffer is not part of a checkpoint; after a resume it fills again."""

    default_steps, round_samples = 200_000, 20_000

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
