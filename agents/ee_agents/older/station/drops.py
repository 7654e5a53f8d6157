"""Episodes with traffic, as a multi-agent task whose agents are the stations."""

from collections.abc import Sequence

import numpy as np

from ee_agents.older.station.features import StationView
from ee_gym.model.metrics import membership
from ee_gym.scenario import Scenario
from ee_gym.simulation.seeded_rows import SeededRows
from ee_gym.support.checks import Floats, Floats32
from ee_gym.tasks.traffic.task import traffic_of

COST, ARRIVED_BITS = 0, 1
"""The indices of what a station is charged with in a frame."""


class StationDrops:
    """A batch of continuing multi-agent episodes of one scenario, with an agent for each station.

    Each round of training makes a new batch. A station is charged its own cell's cost and `others_share` of
    the other cells' costs, or it would ignore the interference that it causes.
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
        # No action affects the cost of new arrivals, so leaving it out only lowers the variance.
        new_bits = info["arrived_bits"] - info["dropped_bits"]
        cost = -self._traffic.cell_rewards(
            self._scenario, info | {"queued_bits": info["queued_bits"] - new_bits}
        )
        own = np.stack([cost, info["arrived_bits"] @ self._cells])
        charged = own + self.others_share * (own.sum(axis=-1, keepdims=True) - own)
        self._totals, self._frames = self._totals + charged, self._frames + 1
        return self._rewards(charged, self._totals / self._frames + 1e-300), False

    def _rewards(self, now: Floats, mean: Floats) -> Floats:
        """Compute rewards (drops, M) from this frame's cost and arrived bits (2, drops, M), and their means.

        The cost is relative to the station's running mean, so that drops count alike and the critic's targets
        are about 1.
        """
        return 0.3 * (1 - now[COST] / mean[COST])


class SleepDrops(StationDrops):
    """The episodes with sleep levels, whose rewards need a lower variance.

    Files are few and large, so random arrivals and the other cells' costs would hide the effect of a level.
    """

    others_share = 0.3

    def _rewards(self, now: Floats, mean: Floats) -> Floats:
        # Most of a file's expected cost is refunded when it arrives. No policy changes that sum.
        control_variate = (
            0.7 * mean[COST].sum() / mean[ARRIVED_BITS].sum() * (now[ARRIVED_BITS] - mean[ARRIVED_BITS])
        )
        # High-cost episodes dominate the return, so they get more weight.
        return 0.3 * ((mean[COST] - now[COST] + control_variate) / np.sqrt(mean[COST] * mean[COST].mean()))
