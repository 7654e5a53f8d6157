"""A vector env for traffic, in which every station of every drop is an env of its own."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ee_agents.kinds.station.features import StationView
from ee_agents.learning.vec_env import BatchedVecEnv
from ee_gym.scenario import Scenario
from ee_gym.simulation.seeded_rows import SeededRows
from ee_gym.support.checks import Floats32
from ee_gym.tasks.traffic import traffic_of


class StationVecEnv(BatchedVecEnv):
    """Every station is charged the whole cluster's cost, or it would ignore the interference that it causes.

    The drops never end; each round of training makes new ones.
    """

    def __init__(self, scenario: Scenario, n_drops: int) -> None:
        self._scenario, self._view = scenario, StationView(scenario)
        self._envs = SeededRows(scenario, n_drops)
        self._traffic = traffic = traffic_of(scenario.task, "this agent")
        # The cost of a waking station's frame sets the scale, so that the critic's targets are about 1.
        awake_j = scenario.network.static_power_w.sum() / scenario.n_cells * scenario.frame_s
        queued_mbit = traffic.capacity_bits / 1e6
        self._unit = max(traffic.energy_price * awake_j, traffic.backlog_price * queued_mbit / 2) or 1
        features, controls = (
            Box(-np.inf, np.inf, (self._view.n_features,)),
            Box(-1, 1, (self._view.n_controls,)),
        )
        super().__init__(n_drops * scenario.n_cells, features, controls)

    def reset(self) -> Floats32:
        self._envs.restart(range(self._envs.n_envs), self._take_seeds())
        self._total_cost, self._frames = 0.0, 0
        return self._observe()

    def step_wait(self) -> VecEnvStepReturn:
        controls = self._actions.reshape(self._envs.n_envs, self._scenario.n_cells, -1)
        _, info = self._envs.step(self._view.action(controls, self._fading))
        # New arrivals are not the agent's doing, and the mean cost is no help in ranking actions.
        admitted_bits = info["arrived_bits"] - info["dropped_bits"]
        cost = -self._traffic.cell_rewards(
            self._scenario, info | {"queued_bits": info["queued_bits"] - admitted_bits}
        ).sum(axis=1)
        self._total_cost, self._frames = self._total_cost + cost.mean(), self._frames + 1
        reward = (self._total_cost / self._frames - cost).repeat(self._scenario.n_cells) / self._unit
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        return self._observe(), reward.astype(np.float32), np.zeros(self.num_envs, bool), infos

    def _observe(self) -> Floats32:
        features, self._fading = self._view.read(self._envs.simulation.observe())
        return features.reshape(self.num_envs, -1)
