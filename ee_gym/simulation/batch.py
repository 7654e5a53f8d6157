"""The one batched simulation. The single, vector and multi-agent envs are faces of it."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ee_gym.model import metrics
from ee_gym.model.problem import Problem
from ee_gym.scenario import Scenario
from ee_gym.simulation.channel_blocks import ChannelBlocks
from ee_gym.simulation.spaces import Spaces
from ee_gym.support.checks import Floats, Floats32
from ee_gym.support.seeding import DropId
from ee_gym.tasks.task import Info


class Simulation:
    """E independent clusters that step together. Every array has the rows as its first axis."""

    def __init__(self, scenario: Scenario, n_rows: int) -> None:
        self.scenario = scenario
        self.spaces = Spaces(scenario)
        self.channels = ChannelBlocks(scenario, n_rows, self.spaces.n_gains)
        self._progress = scenario.task.begin(scenario, n_rows)

    @classmethod
    def of_drops(cls, scenario: Scenario, drop_ids: Sequence[DropId]) -> Self:
        simulation = cls(scenario, len(drop_ids))
        for row, drop_id in enumerate(drop_ids):
            simulation.start(row, drop_id)
        return simulation

    def start(self, row: int, drop_id: DropId) -> None:
        self.channels.start(row, drop_id)
        self._progress.start(row, drop_id)

    @property
    def is_over(self) -> np.ndarray:
        return self.channels.frames_played >= self.scenario.episode_frames

    def problem(self, rows: int | slice = slice(None)) -> Problem:
        """The true frames that the next step pays for."""
        return self.scenario.network.with_gain(self.channels.now(self.channels.blocks.gain)[rows])

    def expected_gain(self) -> Floats:
        """(E, N, M, K) what the scheduler takes those frames to be."""
        return self.channels.now(self.channels.blocks.expected_gain)

    def observe(self) -> Floats32:
        gains, state = self.channels.now(self.channels.observed), self._progress.state
        return gains if state is None else np.concatenate([gains, state], axis=1, dtype=np.float32)

    def action_for(self, power_w: ArrayLike, user: ArrayLike | None, rows: int | slice) -> Floats32:
        """If the agent schedules and `user` is None, the users are those of the env's own rule."""
        scenario, state = self.scenario, self._progress.state
        believed = scenario.network.with_gain(self.expected_gain()[rows])
        power_w = metrics.check_power(believed, power_w)
        if user is None and scenario.scheduling == "agent":
            user = scenario.task.schedule(
                scenario, believed, power_w, np.empty(0) if state is None else state[rows]
            )
        return self.spaces.action_for(power_w, user)

    def step(self, actions: Floats) -> tuple[Floats, Info]:
        """Play checked actions (E, size) for one frame: the rewards, and what `info` reports."""
        played = self._progress.play(actions, self.channels.blocks, self.channels.clock)
        self.channels.advance()
        return played


def info_of_row(info: Info, row: int) -> dict[str, float | np.ndarray]:
    return {name: values.item(row) if values.ndim == 1 else values[row] for name, values in info.items()}
