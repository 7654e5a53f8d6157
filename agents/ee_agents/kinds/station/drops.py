"""Drops with traffic, as the stations learn from them."""

from collections.abc import Sequence

from ee_agents.kinds.station.features import StationView
from ee_gym.scenario import Scenario
from ee_gym.simulation.seeded_rows import SeededRows
from ee_gym.support.checks import Floats, Floats32
from ee_gym.tasks.traffic import traffic_of


class StationDrops:
    """They never end; each round of training makes new ones.

    A station is charged its cell's cost and `others_share` of the other cells', or it would ignore the
    interference that it causes.
    """

    def __init__(self, scenario: Scenario, n_drops: int, view: StationView, others_share: float) -> None:
        self._scenario, self.view, self._envs = scenario, view, SeededRows(scenario, n_drops)
        self._traffic, self.shape = traffic_of(scenario.task, "this agent"), (n_drops, scenario.n_cells)
        self._others_share, self._total_cost, self._frames = others_share, 0.0, 0

    def reset(self, seeds: Sequence[int | None]) -> None:
        self._envs.restart(range(self._envs.n_envs), seeds)

    def observe(self) -> Floats32:
        features, self._context = self.view.read(self._envs.simulation.observe())
        return features

    def step(self, controls: Floats32) -> tuple[Floats, bool]:
        _, info = self._envs.step(self.view.action(controls, self._context))
        # New arrivals are not the agent's doing, and the mean cost is no help in ranking actions.
        left_bits = info["queued_bits"] - (info["arrived_bits"] - info["dropped_bits"])
        own = -self._traffic.cell_rewards(self._scenario, info | {"queued_bits": left_bits})
        cost = own + self._others_share * (own.sum(axis=1, keepdims=True) - own)
        self._total_cost, self._frames = self._total_cost + cost, self._frames + 1
        # As a share of the station's mean, so that drops count alike and the critic's targets are about 1.
        return 0.3 * (1 - cost / (self._total_cost / self._frames + 1e-300)), False
