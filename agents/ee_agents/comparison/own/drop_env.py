"""The env at the bottom of a copied stack of wrappers."""

import contextlib
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ee_gym.env import EEClusterEnv
from ee_gym.scenario import Scenario
from ee_gym.simulation.batch import SCORED
from ee_gym.support.checks import Floats, Floats32
from ee_gym.support.seeding import DropId
from ee_gym.tasks.task import Info, info_of_row


class DropEnv(EEClusterEnv):
    """An env that plays one given drop, whatever its wrappers do, and records each frame's results.

    A reset stays in the drop, so wrappers that end episodes early do not change which frames are played.
    """

    def __init__(self, scenario: Scenario, drop_id: DropId) -> None:
        self.render_mode, self._viewer = None, None
        self._set_up(scenario)
        self.observation_space, self.action_space = self._spaces.observation_space, self._spaces.action_space
        self._simulation.start(0, drop_id)
        self._rewards = []
        self.played: list[tuple[Floats, Info]] = []

    @property
    def is_over(self) -> bool:
        return bool(self._simulation.is_over[0])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        gym.Env.reset(self, seed=seed)
        return self._simulation.observe()[0], info_of_row(self._simulation.blank_info(), 0)

    def step(self, action: ArrayLike) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        if self.is_over:  # As when a wrapper repeats an action beyond the last frame.
            observation, blank = self.reset()
            return observation, 0.0, *self._terminated_and_truncated(), blank
        checked = self._spaces.check_action(action, ())[None]
        reward, info = self._simulation.step(checked)
        self.played.append((reward, info | {"clipped": np.mean(np.abs(checked) > 1 + 1e-6, axis=1)}))
        own_copy = {name: values.copy() for name, values in info.items()}  # A wrapper may edit its info.
        return (
            self._simulation.observe()[0],
            reward.item(),
            *self._terminated_and_truncated(),
            info_of_row(own_copy, 0),
        )

    def _terminated_and_truncated(self) -> tuple[bool, bool]:
        return self.is_over and self.scenario.task.has_deadline, self.is_over

    def release(self) -> None:
        """Free the drop's memory.

        SuperSuit caches every copy of its wrappers for good, and with it this env.
        """
        del self._simulation

    @contextlib.contextmanager
    def scoring(self) -> Iterator[None]:
        """Mark this env's simulation as the simulation that is being scored."""
        token = SCORED.set(self._simulation)
        try:
            yield
        finally:
            SCORED.reset(token)
