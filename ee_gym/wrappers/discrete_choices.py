"""The mapping from the discrete choices of `DiscretePower` to continuous actions."""

import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, Space

from ee_gym.model.cluster import Cluster
from ee_gym.scenario import Scenario
from ee_gym.support import checks
from ee_gym.support.checks import Floats, Ints
from ee_gym.tasks.actions import reference_levels

MAX_JOINT_ACTIONS = 2**20
STEP, SPAN = 0.2, 1.2
"""Levels lie 4 dB apart, or closer if they would span more than 24 dB."""


def power_levels(given: int | Sequence[float], cluster: Cluster) -> Floats:
    """Return (L,) the levels in [-1, 1] that the argument `levels` asks for."""
    if np.ndim(given) == 0:
        return _default_levels(checks.integer("levels", given, 2, MAX_JOINT_ACTIONS), cluster)
    levels = checks.array("levels", given, -1, 1)
    if levels.ndim != 1 or len(levels) < 2:
        raise ValueError(f"levels must be a count, or a list of at least 2 levels, got {given}")
    return levels


def _default_levels(count: int, cluster: Cluster) -> Floats:
    """Return off, the limit, and levels around the reference power, shifted if needed to fit between them."""
    step = min(STEP, SPAN / (count - 1))
    offsets, half_span = step * (np.arange(count - 2) - (count - 3) / 2), step * (count - 1) / 2
    reference = float(reference_levels(cluster).mean())
    return np.concatenate([[-1], np.clip(reference, half_span - 1, 1 - half_span) + offsets, [1]])


def checked_choices(name: str, action: Any, space: Space) -> Ints:
    """Check an action of a `Discrete` or `MultiDiscrete` space, and return it as a flat array."""
    choice = np.asarray(action)
    if isinstance(space, Discrete):
        index = checks.integer(name, choice.item() if choice.size == 1 else action, 0, int(space.n) - 1)
        return np.array([index])
    if choice.dtype.kind not in "iuf" or (choice % 1).any() or choice.astype(np.int64) not in space:
        raise ValueError(f"{name} must be whole numbers in {space}, got {reprlib.repr(action)}")
    return choice.astype(np.int64)


class FrameChoices:
    """The discrete choices of some stations in a whole frame.

    They are a power level for each slot; then, if the agent schedules, each slot's user by its position in
    the cell; and then the task's controls.

    Attributes:
        counts: The number of options of each choice.
    """

    def __init__(self, scenario: Scenario, levels: Floats, stations: Sequence[int]) -> None:
        is_own, controls = np.isin(scenario.serving, stations), scenario.task.controls(scenario)
        self._levels, self._n_stations = levels, len(stations)
        self._station_of_user = np.searchsorted(stations, scenario.serving[is_own])
        is_in_cell = self._station_of_user[:, None] == np.arange(len(stations))
        self._position_in_cell = (is_in_cell.cumsum(axis=0) - 1)[is_in_cell]
        n_slots = scenario.n_subcarriers * len(stations)
        agent_schedules = scenario.scheduling == "agent"
        user_counts = is_in_cell.sum(axis=0).tolist() * scenario.n_subcarriers if agent_schedules else []
        self._ends = [n_slots, n_slots + len(user_counts)]
        self._n_control_values = controls.n_choices or len(levels)
        n_controls = int(is_own[controls.users].sum())
        self.counts = [len(levels)] * n_slots + user_counts + [self._n_control_values] * n_controls

    def action(self, choices: Ints) -> Floats:
        """Return the stations' entries of the env's continuous action."""
        level, position, control = np.split(choices, self._ends)
        is_served = position.reshape(-1, self._n_stations)[:, self._station_of_user] == self._position_in_cell
        scores = np.where(is_served, 1, -1).ravel()
        return np.concatenate([self._levels[level], scores, 2 * control / (self._n_control_values - 1) - 1])
