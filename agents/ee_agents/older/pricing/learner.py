"""PPO on the users of many drops."""

from typing import Any

from stable_baselines3.common.vec_env import VecEnv
from torch import nn

from ee_agents.learning.muon import MuonWithAdam
from ee_agents.older.on_sb3 import StructuredPpo
from ee_agents.older.parameter_sharing import ParameterSharingVecEnv
from ee_agents.older.pricing.drops import N_DECISIONS, UserDrops
from ee_agents.older.pricing.features import UserView
from ee_baselines.policies.validation import batch_size
from ee_gym.scenario import Scenario


class PricingPpo(StructuredPpo):
    kind, default_steps, round_samples = "pricing", 1_200_000, 100_000
    scenarios_per_round, n_drops = 4, 16
    std_schedule = (0.15, 0.06)

    @classmethod
    def defaults(cls, scenario: Scenario) -> dict[str, Any]:
        return {
            "learning_rate": 4e-3,
            "net_arch": [64, 64],
            "batch_size": None,
            "n_epochs": 2,
            "clip_range": 0.2,
        }

    def round_steps(self, scenario: Scenario) -> int:
        return self.round_samples

    def _make_env(self, scenarios: list[Scenario]) -> VecEnv:
        self.envs_per_frame = len(scenarios[0].serving) * N_DECISIONS / scenarios[0].episode_frames
        n_drops = max(batch_size(scenarios[0], self.n_drops) // len(scenarios), 1)
        groups = [UserDrops(one, n_drops) for one in scenarios]
        return ParameterSharingVecEnv(groups, UserView.n_features, UserView.n_controls)

    def _make_model(self, env: VecEnv, scenario: Scenario, seed: int) -> Any:
        # A rollout is one episode. The replicas give the baseline, so there is no critic.
        network = {"net_arch": {"pi": self.options["net_arch"], "vf": []}, "activation_fn": nn.SiLU}
        keywords = self._keywords(seed, **network, optimizer_class=MuonWithAdam)
        model = self._ppo("MlpPolicy", env, n_steps=N_DECISIONS, gamma=1, gae_lambda=1, vf_coef=0, **keywords)
        nn.init.zeros_(model.policy.value_net.weight)
        return model
