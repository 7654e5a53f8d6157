"""PPO on the stations of many drops."""

from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecEnv
from torch import nn

from ee_agents.learning.muon import MuonWithAdam
from ee_agents.older.on_sb3 import StructuredPpo
from ee_agents.older.parameter_sharing import ParameterSharingVecEnv
from ee_agents.older.station.drops import SleepDrops, StationDrops
from ee_agents.older.station.features import StationView
from ee_baselines.policies.validation import batch_size
from ee_gym.scenario import Scenario
from ee_gym.wrappers.wideband_view import DEPTH, FULLEST, LEVEL, SEND

MEAN_LIMIT, SATURATION_WEIGHT = 0.7, 0.1
"""A mean action beyond this limit is penalized. Further out, exploration would never try the other choice."""


class StationPolicy(ActorCriticPolicy):
    """A Gaussian policy that masks a control's gradient in the frames in which the control has no effect.

    Its standard deviation follows a schedule, so a penalty on saturated means takes the place of PPO's
    entropy bonus.
    """

    def evaluate_actions(self, obs: Any, actions: torch.Tensor) -> tuple[Any, Any, Any]:
        has_levels, has_bits = actions.shape[1] > DEPTH, obs[:, FULLEST] > 0
        is_awake, sends = (obs[:, LEVEL] == 0) | (not has_levels), actions[:, SEND] > 0
        may_sleep = is_awake & ~has_bits & has_levels
        has_effect = [has_bits | may_sleep, has_bits & is_awake & sends, may_sleep & ~sends]
        mean = self.action_net(self.mlp_extractor.forward_actor(obs))
        mean = mean.where(torch.stack(has_effect[: actions.shape[1]], dim=1), mean.detach())
        distribution = self.action_dist.proba_distribution(mean, self.log_std)
        saturation = (mean.abs() - MEAN_LIMIT).relu().square().sum(dim=1)
        return self.predict_values(obs), distribution.log_prob(actions), -saturation


class StationPpo(StructuredPpo):
    kind, default_steps, round_samples = "wideband", 3_000_000, 600_000
    std_schedule: tuple[Any, Any] = (0.3, 0.08)
    view = StationView
    n_drops, drops = 512, StationDrops
    policy: type[ActorCriticPolicy] = StationPolicy

    def _make_env(self, scenarios: list[Scenario]) -> VecEnv:
        self.envs_per_frame = scenarios[0].n_cells
        n_drops = max(batch_size(scenarios[0], self.n_drops) // len(scenarios), 1)
        groups = [self.drops(one, n_drops, self.view(one)) for one in scenarios]
        return ParameterSharingVecEnv(groups, groups[0].view.n_features, groups[0].view.n_controls)

    @classmethod
    def defaults(cls, scenario: Scenario) -> dict[str, Any]:
        rollouts = {"n_steps": 8, "batch_size": None, "n_epochs": 1, "clip_range": 0.2, "gae_lambda": 0.3}
        # A lower discount makes waiting look cheaper than it is.
        return {"learning_rate": 2e-3, "net_arch": [64, 64], "gamma": 0.995} | rollouts

    def _make_model(self, env: VecEnv, scenario: Scenario, seed: int) -> Any:
        network = {"activation_fn": nn.SiLU, "log_std_init": -1.2, "optimizer_class": MuonWithAdam}
        return self._ppo(self.policy, env, ent_coef=SATURATION_WEIGHT, **self._keywords(seed, **network))


class SleepPpo(StationPpo):
    """PPO for sleep levels. Choices of level are rare and their rewards late, so rollouts are longer."""

    default_steps, std_schedule = 12_000_000, ((0.5, 0.25, 0.5), (0.15, 0.06, 0.2))  # send, power, depth
    n_drops, drops = 128, SleepDrops

    @classmethod
    def defaults(cls, scenario: Scenario) -> dict[str, Any]:
        return super().defaults(scenario) | {"n_steps": 32, "gae_lambda": 0.9}
