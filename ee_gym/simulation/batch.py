"""The batched simulation behind the single, vector and multi-agent envs."""

import copy
import warnings
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Self

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from ee_gym.model import metrics
from ee_gym.model.problem import Problem
from ee_gym.scenario import Scenario
from ee_gym.simulation.channel_blocks import ChannelBlocks
from ee_gym.simulation.spaces import Spaces
from ee_gym.support.checks import Floats, Floats32
from ee_gym.support.seeding import DropId
from ee_gym.tasks.outcome import blank_outcome, info_of
from ee_gym.tasks.task import Info

SCORED: ContextVar["Simulation | None"] = ContextVar("scored", default=None)
"""The simulation in which a user's policy is being scored."""


def warn_if_another_is_scored(simulation: "Simulation", member: str, advice: str) -> None:
    """Warn if a policy under evaluation reads `member` of another env, which is at a different frame."""
    if SCORED.get() not in (None, simulation):
        warnings.warn(
            f"a policy uses {member} of an env other than the one it is scored in; use {advice}", stacklevel=4
        )


class Simulation:
    """E independent clusters that step together. Each is a row, which is the first axis of every array.

    A `replayable` simulation draws each episode's channels at its start, so that `replay` can share them.
    """

    def __init__(self, scenario: Scenario, n_rows: int, replayable: bool = False) -> None:
        self.scenario = scenario
        self.spaces = Spaces(scenario)
        self.channels = ChannelBlocks(scenario, n_rows, self.spaces.n_gains, in_one_block=replayable)
        self._dynamics = scenario.task.make_dynamics(scenario, n_rows)

    @classmethod
    def of_drops(cls, scenario: Scenario, drop_ids: Sequence[DropId], replayable: bool = False) -> Self:
        simulation = cls(scenario, len(drop_ids), replayable)
        for row, drop_id in enumerate(drop_ids):
            simulation.start(row, drop_id)
        return simulation

    def replay(self, drop_ids: Sequence[DropId]) -> Self:
        """Return a new episode on the same channels. This simulation must be `replayable` and unplayed."""
        other = copy.copy(self)
        other.channels = copy.copy(self.channels)  # With one block, playing moves only its clock.
        other._dynamics = self.scenario.task.make_dynamics(self.scenario, len(drop_ids))
        for row, drop_id in enumerate(drop_ids):
            other._dynamics.start(row, drop_id)
        return other

    def start(self, row: int, drop_id: DropId) -> None:
        self.channels.start(row, drop_id)
        self._dynamics.start(row, drop_id)

    @property
    def is_over(self) -> np.ndarray:
        return self.channels.frames_played >= self.scenario.episode_frames

    def problem(self, rows: int | slice = slice(None)) -> Problem:
        """Return the frames that the next step plays, with their true gains."""
        warn_if_another_is_scored(self, "the problem", "problem_from(observation)")
        return self.scenario.problem_template.with_gain(self.channels.now(self.channels.blocks.gain)[rows])

    def expected_gain(self) -> Floats:
        """Return (E, N, M, K) the mean gains given the CSI reports, on which users are scheduled."""
        return self.channels.now(self.channels.blocks.expected_gain)

    def observe(self) -> Floats32:
        gains, state = self.channels.now(self.channels.observed), self._dynamics.state
        return gains if state is None else np.concatenate([gains, state], axis=1, dtype=np.float32)

    def action_for(
        self,
        power_w: ArrayLike,
        user: ArrayLike | None,
        observation: ArrayLike | None,
        sleep_level: ArrayLike | None,
        rows: int | slice,
    ) -> Floats32:
        """Implement the envs' `action_for`. `rows` is an index for a single env, or a slice for a vector env.

        If the action needs users and `user` is None, the task's scheduler picks them: from the `observation`,
        or else from the current frames of `rows`.
        """
        scenario = self.scenario
        controls = None if sleep_level is None else scenario.task.sleep_controls(scenario, sleep_level)
        if controls is not None:  # Sleeping stations radiate nothing, which the scheduler must know.
            is_awake = (controls == -1)[..., None, :]  # An action encodes sleep level 0 as −1.
            power_w = np.where(is_awake, metrics.check_power(scenario.problem_template, power_w), 0.0)
        if user is None and scenario.scheduling == "agent":
            if observation is not None:
                checked = self.spaces.check_observation(observation)
                gain, state = self.spaces.expected_gain_from(checked), self.spaces.split(checked).state
            elif len(self.channels.drops) < len(self.channels.blocks.start):  # Some row was never reset.
                raise ResetNeeded(
                    "the env has no frame to choose users in; "
                    "pass action_for(power_w, observation=...), or call reset"
                )
            else:
                warn_if_another_is_scored(self, "action_for(power_w)", "action_for(power_w, observation=...)")
                gain, states = self.expected_gain()[rows], self._dynamics.state
                state = np.empty(0) if states is None else states[rows]
            expected = scenario.problem_template.with_gain(gain)
            power_w = metrics.check_power(expected, power_w)
            user = scenario.task.schedule(scenario, expected, power_w, state.astype(np.float64))
        elif observation is not None or isinstance(rows, slice):  # Broadcast the powers over the batch.
            batch = (
                np.shape(observation)[:-1] if observation is not None else self.channels.blocks.start.shape
            )
            power_w = metrics.check_power(scenario.problem_template, power_w) * np.ones((*batch, 1, 1))
        return self.spaces.action_for(power_w, user, controls)

    def blank_info(self) -> Info:
        """Return the `info` of a reset, which has the entries of a step, all 0."""
        n_rows = len(self.channels.blocks.start)
        info = info_of(blank_outcome(self.scenario.shape, n_rows))
        extra = self.scenario.task.extra_info(self.scenario)
        return info | {name: np.repeat(blank[None], n_rows, axis=0) for name, blank in extra.items()}

    def preview(self, actions: Floats) -> tuple[Floats, Info]:
        """Return what `step` would give for checked actions (E × R, size). R adjacent actions share a row.

        The task must not be sequential, since playing would then change its state, such as the queues.
        """
        return self._dynamics.play(actions, self.channels.blocks, self.channels.clock)

    def step(self, actions: Floats) -> tuple[Floats, Info]:
        """Play checked actions (E, size) for one frame, and return the rewards and `info`."""
        result = self._dynamics.play(actions, self.channels.blocks, self.channels.clock)
        self.channels.advance()
        return result

    def step_single(self, action: Floats) -> tuple[Floats32, float, Info]:
        """Do `step` and `observe` in a simulation of one row. The results have no batch axis."""
        channels = self.channels
        reward, info = self._dynamics.play(action[None], channels.blocks, channels.clock, rows=0)
        channels.advance()
        gains, state = channels.observed_single(), self._dynamics.state
        observation = gains if state is None else np.concatenate([gains, state[0]], dtype=np.float32)
        return observation, float(reward), info
