"""A vector env for minimum rates, in which every user of every drop is an env of its own."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ee_agents.kinds.pricing.features import N_CONTROLS, N_FEATURES, UserView
from ee_agents.learning.vec_env import BatchedVecEnv
from ee_gym.scenario import Scenario
from ee_gym.simulation.seeded_rows import SeededRows
from ee_gym.support.checks import Floats32

N_DECISIONS, REPLICAS = 5, 4


class UserVecEnv(BatchedVecEnv):
    """A step holds the controls for a fifth of the episode: one frame's price moves the score too little.

    Each drop is played by several replicas. At the end every user is paid its replica's score less that of
    the others, which cancels the luck of the channel.
    """

    def __init__(self, scenario: Scenario, n_drops: int) -> None:
        self._view, seconds = UserView(scenario), scenario.episode_frames * scenario.frame_s
        self._unit = 0.1 * scenario.bandwidth_hz * scenario.n_subcarriers * seconds / 1e6  # Mbit
        self._envs, self._n_drops = SeededRows(scenario, n_drops * REPLICAS), n_drops
        self._held_frames = [
            len(part) for part in np.array_split(range(scenario.episode_frames), N_DECISIONS)
        ]
        spaces = Box(-np.inf, np.inf, (N_FEATURES,)), Box(-1, 1, (N_CONTROLS,))
        super().__init__(self._envs.n_envs * len(scenario.serving), *spaces)

    def reset(self) -> Floats32:
        seeds = np.random.default_rng(self._take_seeds()[0]).integers(2**63, size=self._n_drops)
        self._envs.restart(range(self._envs.n_envs), seeds.repeat(REPLICAS).tolist())
        self._decision, self._score = 0, np.zeros(self._envs.n_envs)
        return self._observe()

    def step_wait(self) -> VecEnvStepReturn:
        controls = self._actions.reshape(self._envs.n_envs, -1, N_CONTROLS)
        for _ in range(self._held_frames[self._decision]):
            self._score += self._envs.step(self._view.action(self._envs.simulation.observe(), controls))[0]
        self._decision, lead = (self._decision + 1) % N_DECISIONS, np.zeros(self._envs.n_envs)
        if self._decision == 0:
            by_replica = self._score.reshape(self._n_drops, REPLICAS)
            # Compressed, or the rare replica with a large shortfall would be all that is learnt from.
            lead = np.arcsinh((by_replica - by_replica.mean(axis=1, keepdims=True)).ravel() / self._unit)
            self._score[:] = 0
            self._envs.restart(range(self._envs.n_envs))
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        return (
            self._observe(),
            lead.repeat(self.num_envs // len(lead)).astype(np.float32),
            np.full(self.num_envs, self._decision == 0),
            infos,
        )

    def _observe(self) -> Floats32:
        return self._view.read(self._envs.simulation.observe()).reshape(self.num_envs, -1)
