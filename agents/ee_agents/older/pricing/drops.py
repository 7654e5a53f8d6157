"""Episodes with minimum rates, as a multi-agent task whose agents are the users."""

from collections.abc import Sequence

import numpy as np

from ee_agents.older.pricing.features import UserView
from ee_gym.scenario import Scenario
from ee_gym.simulation.seeded_rows import SeededRows
from ee_gym.support.checks import Floats, Floats32

N_DECISIONS, REPLICAS = 5, 4


class UserDrops:
    """A batch of multi-agent episodes of one scenario, with an agent for each user.

    An action is repeated for a fifth of the episode, since one frame's price changes the return too little.

    Several replicas play each drop, and these common random numbers serve as the baseline: the final reward
    is the replica's return less the mean over the replicas. All users share that reward, because a user that
    maximized only its own cell's return would raise its price at the other cells' expense.
    """

    def __init__(self, scenario: Scenario, n_drops: int) -> None:
        self._view, seconds = UserView(scenario), scenario.episode_frames * scenario.frame_s
        self._unit = 0.1 * scenario.bandwidth_hz * scenario.n_subcarriers * seconds / 1e6  # Mbit
        self._envs = SeededRows(scenario, n_drops * REPLICAS)
        self._held_frames = np.array_split(range(scenario.episode_frames), N_DECISIONS)
        self.shape = self._envs.n_envs, len(scenario.serving)

    def reset(self, seeds: Sequence[int | None]) -> None:
        drop_seeds = np.random.default_rng(seeds[0]).integers(2**63, size=self._envs.n_envs // REPLICAS)
        self._envs.restart(range(self._envs.n_envs), drop_seeds.repeat(REPLICAS).tolist())
        self._decision, self._returns = 0, np.zeros(self._envs.n_envs)

    def observe(self) -> Floats32:
        return self._view.read(self._envs.simulation.observe())

    def step(self, controls: Floats32) -> tuple[Floats, bool]:
        envs = self._envs
        for _ in self._held_frames[self._decision]:
            self._returns += envs.step(self._view.action(envs.simulation.observe(), controls))[0]
        self._decision = (self._decision + 1) % N_DECISIONS
        if self._decision:
            return np.zeros(self.shape), False
        by_replica = self._returns.reshape(-1, REPLICAS)
        # arcsinh compresses outliers, or rare replicas with a large shortfall would dominate the gradient.
        advantage = np.arcsinh((by_replica - by_replica.mean(axis=1, keepdims=True)) / self._unit)
        self._returns[:] = 0
        envs.restart(range(envs.n_envs))
        return np.broadcast_to(advantage.reshape(-1, 1), self.shape), True
