"""A simulation whose rows draw their drops as separate envs would. The vector envs share it."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from numpy.typing import ArrayLike

from ee_gym.scenario import Scenario
from ee_gym.simulation.batch import Simulation
from ee_gym.support import checks, limits
from ee_gym.support.checks import Floats
from ee_gym.support.seeding import DropId
from ee_gym.tasks.task import Info, info_of_row

if TYPE_CHECKING:
    from ee_gym.simulation.rendering import Viewer


class SeededRows:
    """Row i, seeded with s, plays the episodes of a single env that was reset with s."""

    def __init__(self, scenario: Scenario, n_envs: int, render_mode: str | None = None) -> None:
        self.n_envs = checks.integer("the number of envs", n_envs, 1, limits.MAX_ENVS)
        self.render_mode = render_mode and checks.choice("render_mode", render_mode, ["rgb_array"])
        self.simulation = Simulation(scenario, self.n_envs)
        self._rngs: dict[int, np.random.Generator] = {}
        self._to_render: dict[int, tuple[dict[str, Any], list[float]]] = {}
        self._viewer: Viewer | None = None

    def configure(self, scenario: Scenario) -> None:
        """Change the settings. Every row must then restart; it keeps its generator."""
        if scenario is not self.simulation.scenario:
            self.simulation, self._viewer = Simulation(scenario, self.n_envs), None

    def restart(self, rows: Iterable[int], seeds: Sequence[int | None] | None = None) -> None:
        """Give the rows new drops; `seeds` has an entry for every env."""
        for row in rows:
            seed = None if seeds is None else seeds[row]
            if seed is not None or row not in self._rngs:
                self._rngs[row] = seeding.np_random(seed)[0]
            self.simulation.start(row, DropId.for_training(self._rngs[row]))
            self._to_render[row] = ({}, [])

    def step(self, actions: ArrayLike) -> tuple[Floats, Info]:
        self.check_started()
        reward, info = self.simulation.step(self.simulation.spaces.check_action(actions, (self.n_envs,)))
        if self.render_mode:
            for row, (last_info, rewards) in self._to_render.items():
                last_info.update(info_of_row(info, row))
                rewards.append(reward.item(row))
        return reward, info

    def render(self) -> list[Any]:
        if self.render_mode is None:
            return [None] * self.n_envs
        self.check_started()
        from ee_gym.simulation.rendering import Viewer  # Matplotlib is slow to import.

        self._viewer = self._viewer or Viewer(self.simulation.scenario, on_screen=False)
        drops = self.simulation.channels.drops
        return [self._viewer.draw(drops[row], *self._to_render[row]) for row in range(self.n_envs)]

    def check_started(self) -> None:
        if len(self._rngs) < self.n_envs:
            raise ResetNeeded("the envs have no frame yet; call reset first")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_viewer": None}
