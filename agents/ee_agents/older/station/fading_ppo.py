"""The learner with which the traffic runs of the first two releases resume."""

from typing import Any

from stable_baselines3.common.policies import ActorCriticPolicy

from ee_agents.older.station.drops import COST, StationDrops
from ee_agents.older.station.fading_agent import FadingView
from ee_agents.older.station.learner import StationPpo
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats


class FadingDrops(StationDrops):
    """The rewards keep the scale on which the stored critics were trained."""

    def _rewards(self, now: Floats, mean: Floats) -> Floats:
        scenario, traffic = self._scenario, self._traffic
        awake_j = scenario.problem_template.static_power_w.sum() / scenario.n_cells * scenario.frame_s
        unit = max(traffic.energy_price * awake_j, traffic.backlog_price * traffic.capacity_bits / 2e6)
        return (mean[COST].mean() - now[COST]) / (unit or 1)


class FadingPpo(StationPpo):
    kind, view, policy = "station", FadingView, ActorCriticPolicy
    drops, round_samples = FadingDrops, 400_000

    @classmethod
    def defaults(cls, scenario: Scenario) -> dict[str, Any]:
        return super().defaults(scenario) | {"net_arch": [96, 96]}
