"""Drops with traffic, as the stations learn from them."""

from collections.abc import Sequence

import numpy as np

from ee_agents.kinds.station.features import StationView
from ee_gym.model.metrics import membership
from ee_gym.scenario import Scenario
from ee_gym.simulation.seeded_rows import SeededRows
from ee_gym.support.checks import Floats, Floats32
from ee_gym.tasks.traffic import traffic_of


class StationDrops:
    """They never end; each round of training makes new ones.

    A station is charged its cell's cost and `others_share` of the other cells', or it would ignore the
    interference that it causes.
    """

    others_share = 1.0

    def __init__(self, scenario: Scenario, n_drops: int, view: StationView) -> None:
        self._scenario, self.view, self._envs = scenario, view, SeededRows(scenario, n_drops)
        self._traffic, self.shape = traffic_of(scenario.task, "this agent"), (n_drops, scenario.n_cells)
        self._cells = membership(scenario.serving).T.astype(float)
        self._totals, self._frames = np.zeros((2, *self.shape)), 0

    def reset(self, seeds: Sequence[int | None]) -> None:
        self._envs.restart(range(self._envs.n_envs), seeds)

    def observe(self) -> Floats32:
        features, self._context = self.view.read(self._envs.simulation.observe())
        return features

    def step(self, controls: Floats32) -> tuple[Floats, bool]:
        _, info = self._envs.step(self.view.action(controls, self._context))
        # New arrivals are not the agent's doing, and the mean cost is no help in ranking actions.
        new_bits = info["arrived_bits"] - info["dropped_bits"]
        cost = -self._traffic.cell_rewards(
            self._scenario, info | {"queued_bits": info["queued_bits"] - new_bits}
        )
        own = np.stack([cost, info["arrived_bits"] @ self._cells])
        charged = own + self.others_share * (own.sum(axis=-1, keepdims=True) - own)
        self._totals, self._frames = self._totals + charged, self._frames + 1
        return self._rewards(charged, self._totals / self._frames + 1e-300), False

    def _rewards(self, now: Floats, mean: Floats) -> Floats:
        """From the cost and the arrived bits (2, drops, M) of this frame, and their means so far.

        It is a share of the station's mean, so that drops count alike and the critic's targets are about 1.
        """
        return 0.3 * (1 - now[0] / mean[0])


class SleepDrops(StationDrops):
    """Files are few and large, so their luck and the other cells' costs would drown the choice of a level."""

    others_share = 0.3

    def _rewards(self, now: Floats, mean: Floats) -> Floats:
        # Most of what a file will cost is paid back as it arrives. No policy changes that sum.
        luck = 0.7 * mean[0].sum() / mean[1].sum() * (now[1] - mean[1])
        # The few dear drops decide the score, so they count for more.
        return 0.3 * ((mean[0] - now[0] + luck) / np.sqrt(mean[0] * mean[0].mean()))
