"""What the simulation needs from a task."""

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
"""With one row's number, results lack the rows' axis."""
ALL_ROWS = slice(None)


class Blocks(NamedTuple):
    """Some frames of each of E rows. At time `clock`, row e is at index `clock - start[e]`."""

    gain: Floats  # (E, block, N, M, K)
    expected_gain: Floats  # what the scheduler takes the gain to be; `gain` itself with fresh reports
    start: Ints  # (E,)


class Controls(NamedTuple):
    """The task's own entries, with which an action ends."""

    users: Ints  # whom each one concerns; a station's entry names one of its users
    default: float = 0.0  # what `action_for` sets
    n_choices: int = 0  # how many values, evenly from −1 to 1, tell its cases apart; 0 if continuous


class Progress(ABC):
    """Where E rows stand in their task, and how a frame moves them on."""

    def start(self, row: int, drop_id: DropId) -> None:  # noqa: B027  (a task may have no state)
        """Begin a row's episode."""

    @property
    def state(self) -> Floats | None:
        """(E, size) the task's section of the observation, if it has one."""
        return None

    @abstractmethod
    def play(self, actions: Floats, blocks: Blocks, clock: int, rows: Rows = ALL_ROWS) -> tuple[Any, Info]:
        """Play checked actions (E, size) for one frame: the rewards and `info` of `rows`."""


@dataclass(frozen=True)
class Task(Alternative, ABC):
    """The settings of one task. Its section of the observation is called `state` below."""

    name: ClassVar[str]
    is_sequential: ClassVar[bool]
    """Whether an action changes later frames. If not, frames can be solved and learnt one by one."""

    sees_long_term_gain: ClassVar[bool] = False
    """Whether the observation holds the long-term gains even with fresh reports."""
    has_deadline: ClassVar[bool] = False
    """Whether the episode's end belongs to the task, so that it terminates and nothing lies beyond."""

    @abstractmethod
    def begin(self, cluster: Cluster, n_rows: int) -> Progress: ...

    def warn_if_doubtful(self, cluster: Cluster) -> None:
        """Called once, where the user gives the settings."""

    def observed_users(self, cluster: Cluster) -> Ints:
        """The user whom each entry of its state describes, or −1 for all. The entries lie in [0, 1]."""
        return np.empty(0, np.int64)

    def controls(self, cluster: Cluster) -> Controls:
        return Controls(np.empty(0, np.int64))

    def sleep_controls(self, cluster: Cluster, sleep_level: Any) -> Floats:
        """(..., M) the controls for the `sleep_level` of `action_for`."""
        raise ValueError("sleep_level needs an env with sleep_levels, such as EEClusterSleep-v0")

    @abstractmethod
    def schedule(self, cluster: Cluster, believed: Problem, power_w: Floats, state: Floats) -> Ints:
        """(..., N, M) the users whom the env's rule would serve."""

    @abstractmethod
    def cell_rewards(self, cluster: Cluster, info: Info) -> Floats:
        """(M,) the reward's formula, applied to each cell of one row alone."""

    def extra_info(self, cluster: Cluster) -> Info:
        """Its own entries of `info` before a frame is played, for one row: all 0."""
        return {}

    def station_info(self, cluster: Cluster, info: Info, m: int, is_shared: bool) -> Info:
        """Station m's part of those entries. `is_shared` says whether it is paid the cluster's reward."""
        return {}

    def reward_unit(self, cluster: Cluster) -> str | None:
        return None


def info_of_row(info: Info, row: int) -> dict[str, Any]:
    return {name: values[row] for name, values in info.items()}
