"""PPO on the stations of many drops."""

from typing import Any

from stable_baselines3.common.vec_env import VecEnv
from torch import nn

from ee_agents.kinds.station.features import FadingView, StationView
from ee_agents.kinds.station.vec_env import StationVecEnv
from ee_agents.learning.muon import MuonWithAdam
from ee_agents.learning.on_sb3 import StructuredPpo
from ee_baselines.policies.validation import batch_size
from ee_gym.scenario import Scenario


class StationPpo(StructuredPpo):
    kind, default_steps, round_samples = "wideband", 3_000_000, 400_000
    noise_from_to, view = (0.3, 0.08), StationView

    def _make_env(self, scenarios: list[Scenario]) -> VecEnv:
        import os

        self.envs_per_frame = scenarios[0].n_cells
        self.noise_from_to = eval(os.environ.get("NOISE", "(0.3, 0.08)"))
        return StationVecEnv(
            scenarios,
            batch_size(scenarios[0], int(os.environ.get("ND", 512))),
            self.view,
            float(os.environ.get("OS", 1)),
        )

    @classmethod
    def defaults(cls, scenario: Scenario) -> dict[str, Any]:
        rollouts = {"n_steps": 8, "batch_size": None, "n_epochs": 1, "clip_range": 0.2, "gae_lambda": 0.3}
        # A lower discount makes waiting look cheaper than it is.
        return {"learning_rate": 2e-3, "net_arch": [96, 96], "gamma": 0.995} | rollouts

    def _make_model(self, env: VecEnv, scenario: Scenario, seed: int) -> Any:
        network = {"activation_fn": nn.SiLU, "log_std_init": -1.2, "optimizer_class": MuonWithAdam}
        return self._ppo("MlpPolicy", env, **self._keywords(seed, **network))


class FadingPpo(StationPpo):
    kind, view = "station", FadingView
