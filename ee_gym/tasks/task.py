"""The interface between the simulation and a task."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ee_gym.model.cluster import Cluster
from ee_gym.model.problem import Problem
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.seeding import DropId
from ee_gym.support.settings import Alternative

Info = dict[str, np.ndarray]
Rows = int | slice
"""The rows of a batch to return. With the index of a single row, results have no batch axis."""
ALL_ROWS = slice(None)


class Blocks(NamedTuple):
    """Consecutive frames of each of E envs. At time `clock`, env e is at index `clock - start[e]`."""

    gain: Floats  # (E, block, N, M, K)
    expected_gain: Floats  # the mean gain given the reports; `gain` itself with perfect CSI
    start: Ints  # (E,)


class Controls(NamedTuple):
    """The entries that a task appends to the action."""

    users: Ints  # the user that each entry belongs to; a station's entry names one of its users
    default: float = 0.0  # what `action_for` sets
    n_choices: int = 0  # the number of discrete values, evenly spaced from −1 to 1; 0 if continuous


class Dynamics(ABC):
    """A task's state in E envs, with its transition and its reward."""

    def start(self, row: int, drop_id: DropId) -> None:  # noqa: B027  (a task may have no state)
        """Reset one row for a new episode."""

    @property
    def state(self) -> Floats | None:
        """(E, size) The task's section of the observation, or None if it has no state."""
        return None

    @abstractmethod
    def play(self, actions: Floats, blocks: Blocks, clock: int, rows: Rows = ALL_ROWS) -> tuple[Any, Info]:
        """Play checked actions (E, size) for one frame, and return the rewards and `info` of `rows`."""


@dataclass(frozen=True)
class Task(Alternative, ABC):
    """The settings of one task. Its section of the observation is called its `state`."""

    name: ClassVar[str]
    """The key of every table of tasks: "full_buffers", "traffic", "sleep" or "min_rates"."""
    is_sequential: ClassVar[bool]
    """Whether an action changes later frames. If not, frames can be solved and learnt one by one."""

    sees_long_term_gain: ClassVar[bool] = False
    """Whether the observation holds the long-term gains even with fresh reports."""
    has_deadline: ClassVar[bool] = False
    """Whether the horizon is part of the task, so that an episode terminates at its last frame."""

    @abstractmethod
    def make_dynamics(self, cluster: Cluster, n_rows: int) -> Dynamics: ...

    def warn_if_implausible(self, cluster: Cluster) -> None:
        """Warn of settings that are probably a mistake. It is called once, when the user gives them."""

    def observed_users(self, cluster: Cluster) -> Ints:
        """Return the user that each entry of the state describes, or −1 for all. Entries lie in [0, 1]."""
        return np.empty(0, np.int64)

    def decode(self, cluster: Cluster, state: Floats) -> dict[str, np.ndarray]:
        """Return the parts of the state (..., size) by name and in their units, for the envs' `decode`."""
        return {}

    def controls(self, cluster: Cluster) -> Controls:
        return Controls(np.empty(0, np.int64))

    def sleep_controls(self, cluster: Cluster, sleep_level: Any) -> Floats:
        """Return (..., M) the action's entries for the `sleep_level` of `action_for`."""
        raise ValueError("sleep_level needs an env with sleep_levels, such as EEClusterSleep-v0")

    @abstractmethod
    def schedule(self, cluster: Cluster, expected: Problem, power_w: Floats, state: Floats) -> Ints:
        """Return (..., N, M) the users that the env's rule would serve, given the expected gains."""

    @abstractmethod
    def cell_rewards(self, cluster: Cluster, info: Info) -> Floats:
        """Return (M,) the reward's formula applied to each cell of one env alone."""

    def extra_info(self, cluster: Cluster) -> Info:
        """Return the task's own entries of `info` for one env before its first frame, which are all 0."""
        return {}

    def station_info(self, cluster: Cluster, info: Info, m: int, is_shared: bool) -> Info:
        """Return station m's part of the task's `info`. `is_shared` says whether the reward is shared."""
        return {}

    def reward_unit(self, cluster: Cluster) -> str | None:
        return None


def info_of_row(info: Info, row: int) -> dict[str, Any]:
    return {name: values[row] for name, values in info.items()}
