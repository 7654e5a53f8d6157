"""A vector env for traffic, in which every station of every drop is an env of its own."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ee_agents.kinds.station.features import StationView
from ee_agents.learning.vec_env import BatchedVecEnv
from ee_gym.scenario import Scenario
from ee_gym.simulation.seeded_rows import SeededRows
from ee_gym.support.checks import Floats, Floats32
from ee_gym.tasks.traffic import traffic_of


class StationVecEnv(BatchedVecEnv):
    """The drops never end; each round of training makes new ones.

    A station is charged its cell's cost and `others_share` of the other cells', or it would ignore the
    interference that it causes.
    """

    def __init__(
        self, scenarios: list[Scenario], n_drops: int, view: type[StationView], others_share: float
    ) -> None:
        self._groups = [
            _Drops(one, max(n_drops // len(scenarios), 1), view(one), others_share) for one in scenarios
        ]
        first = self._groups[0]
        features, controls = (
            Box(-np.inf, np.inf, (first.view.n_features,)),
            Box(-1, 1, (first.view.n_controls,)),
        )
        super().__init__(len(scenarios) * first.envs.n_envs * scenarios[0].n_cells, features, controls)

    def reset(self) -> Floats32:
        seeds, size = self._take_seeds(), self._groups[0].envs.n_envs
        for index, group in enumerate(self._groups):
            group.envs.restart(range(size), seeds[index * size :])
        return self._observe()

    def step_wait(self) -> VecEnvStepReturn:
        reward = np.concatenate(
            list(map(_Drops.step, self._groups, np.split(self._actions, len(self._groups))))
        )
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        return self._observe(), reward.astype(np.float32), np.zeros(self.num_envs, bool), infos

    def _observe(self) -> Floats32:
        return np.concatenate([group.observe() for group in self._groups]).reshape(self.num_envs, -1)


class _Drops:
    """Those of one scenario."""

    def __init__(self, scenario: Scenario, n_drops: int, view: StationView, others_share: float) -> None:
        self._scenario, self.view, self.envs = scenario, view, SeededRows(scenario, n_drops)
        self._traffic = traffic_of(scenario.task, "this agent")
        self._others_share, self._total_cost, self._frames = others_share, 0.0, 0

    def observe(self) -> Floats32:
        features, self._context = self.view.read(self.envs.simulation.observe())
        return features

    def step(self, controls: Floats32) -> Floats:
        _, info = self.envs.step(
            self.view.action(controls.reshape(self.envs.n_envs, -1, self.view.n_controls), self._context)
        )
        # New arrivals are not the agent's doing, and the mean cost is no help in ranking actions.
        left_bits = info["queued_bits"] - (info["arrived_bits"] - info["dropped_bits"])
        own = -self._traffic.cell_rewards(self._scenario, info | {"queued_bits": left_bits})
        cost = own + self._others_share * (own.sum(axis=1, keepdims=True) - own)
        self._total_cost, self._frames = self._total_cost + cost.mean(), self._frames + 1
        # As a share of that mean, so that every load counts alike and the critic's targets are about 1.
        return 0.3 * (1 - cost / (self._total_cost / self._frames or 1)).ravel()
