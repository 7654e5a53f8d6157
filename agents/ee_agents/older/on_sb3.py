"""What the learners that run on Stable-Baselines3 share."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv
from torch import nn

from ee_agents.learning.learner import Round, rate_scale
from ee_agents.learning.vec_env import ClusterVecEnv
from ee_agents.older.perceptron import Perceptron
from ee_gym.scenario import Scenario


class Sb3Learner:
    """A learner whose rounds train one Stable-Baselines3 model, each on fresh envs with that round's seed."""

    kind: str
    envs_per_frame: float = 1
    scenarios_per_round, n_envs = 8, 32
    default_steps: int
    round_samples: int

    def __init__(self, scenarios: list[Scenario], rng: np.random.Generator, options: dict[str, Any]) -> None:
        self.options = options
        self.model = self._make_model(self._make_env(scenarios), scenarios[0], int(rng.integers(2**31)))
        self.module: nn.Module = self.model.policy
        self.optimizers = self._optimizers()

    @classmethod
    def defaults(cls, scenario: Scenario) -> dict[str, Any]:
        raise NotImplementedError

    def _keywords(self, seed: int, **policy_kwargs: Any) -> dict[str, Any]:
        """Return the model's keywords: the hyperparameters, with `net_arch` moved into `policy_kwargs`."""
        keywords = {name: value for name, value in self.options.items() if name != "net_arch"}
        policy_kwargs = {"net_arch": self.options["net_arch"]} | policy_kwargs
        return keywords | {"policy_kwargs": policy_kwargs, "seed": seed, "device": "cpu"}

    def _optimizers(self) -> list[torch.optim.Optimizer]:
        return [self.model.policy.optimizer]

    def round_steps(self, scenario: Scenario) -> int:
        return math.ceil(self.round_samples / self.envs_per_frame)

    def _make_env(self, scenarios: list[Scenario]) -> VecEnv:
        return ClusterVecEnv(scenarios[0], self.n_envs)

    def _make_model(self, env: VecEnv, scenario: Scenario, seed: int) -> Any:
        raise NotImplementedError

    def network(self) -> Perceptron:
        raise NotImplementedError

    def learn(self, work: Round) -> int:
        model, scale = self.model, rate_scale(sum(work.progress) / 2)
        model.set_env(self._make_env(work.scenarios))
        model.set_random_seed(int(work.rng.integers(2**31)))
        model.set_logger(work.logger)
        model.lr_schedule = lambda _: self.options["learning_rate"] * scale
        start = model.num_timesteps

        def frames_done() -> int:
            return round((model.num_timesteps - start) / self.envs_per_frame)

        callback = _EveryStep(lambda: work.report_steps(frames_done()))
        model.learn(
            math.ceil(work.steps * self.envs_per_frame),
            callback,
            log_interval=None,
            reset_num_timesteps=False,
        )
        return frames_done()


class _EveryStep(BaseCallback):
    def __init__(self, call: Callable[[], None]) -> None:
        super().__init__()
        self._call = call

    def _on_step(self) -> bool:
        self._call()
        return True


class Ppo(Sb3Learner):
    def network(self) -> Perceptron:
        return Perceptron([*self.model.policy.mlp_extractor.policy_net, self.model.policy.action_net])


class StructuredPpo(Ppo):
    """PPO with a schedule for its exploration. A learned deviation collapses before muting is discovered."""

    std_schedule: tuple[Any, Any]  # At the start and at the end: for all controls, or for each.

    @staticmethod
    def _ppo(policy: Any, env: VecEnv, batch_size: int | None, **keywords: Any) -> PPO:
        """Make the model. By default a minibatch is a quarter of a rollout."""
        return PPO(policy, env, batch_size=batch_size or env.num_envs * keywords["n_steps"] // 4, **keywords)

    def _optimizers(self) -> list[torch.optim.Optimizer]:
        return self.model.policy.optimizer.parts

    def learn(self, work: Round) -> int:
        first, last = np.log(self.std_schedule)
        log_std = first + (last - first) * sum(work.progress) / 2
        self.model.policy.log_std.requires_grad_(False).copy_(torch.tensor(log_std))
        return super().learn(work)
