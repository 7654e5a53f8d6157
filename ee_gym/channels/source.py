"""The interface between the simulation and a source of channels."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ee_gym.channels.geometry import Layout, Points
from ee_gym.channels.motion import Trajectories
from ee_gym.channels.reports import Staleness
from ee_gym.model.cluster import Cluster
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.seeding import DropId
from ee_gym.support.settings import Alternative


class Drop(ABC):
    """One placement of the users, and their unlimited sequence of frames.

    Attributes:
        user_positions_m: (K,) The users' first positions as x + iy, if the source has positions.
        trajectories: The users' motion, if they move.
        long_term_gain: (1 or N, M, K) The mean of the gain over the fading, in 1/W. If it changes, it has a
            first axis for the frames that were drawn last.
    """

    user_positions_m: Points | None = None
    trajectories: Trajectories | None = None
    long_term_gain: Floats

    @abstractmethod
    def frames(self, count: int) -> Floats:
        """Return (count, N, M, K) the next frames' gains. The sequence does not depend on `count`."""

    def frames_before(self, first: Floats, rng: np.random.Generator) -> Floats:
        """Return (delay_frames, N, M, K) the gains before the `first` frame, for stale reports."""
        raise NotImplementedError

    def positions_m(self, frame: int) -> Floats | None:
        """Return (K, 2) the users' x and y, or None if the source has no positions."""
        points = self.trajectories.positions_m(frame) if self.trajectories else self.user_positions_m
        return None if points is None else np.column_stack([points.real, points.imag])


@dataclass(frozen=True)
class Source(Alternative, ABC):
    """The settings of one source of channels, from which it draws drops."""

    @abstractmethod
    def open(self, cluster: Cluster, drop_id: DropId) -> Drop: ...

    def warn_if_implausible(self, cluster: Cluster) -> None:
        """Warn of settings that are probably a mistake. It is called once, when the user gives them."""

    def why_ineffective(self, name: str, is_sequential: bool) -> str | None:
        """Return why the setting `name` has little effect with the other settings, or else None."""
        return None

    @property
    def serving(self) -> Ints | None:
        """(K,) Each user's station, if the source fixes it."""
        return None

    @property
    def sizes(self) -> dict[str, Any]:
        """The cluster's settings that the source fixes."""
        return {}

    @property
    def fingerprint(self) -> str | None:
        """A hash of what the drops depend on besides the settings, or None if that is unknown."""
        return ""

    def layout(self, cluster: Cluster) -> Layout | None:
        """Return the layout of the sites, or None if the source has no positions."""
        return None

    def long_term_shape(self, cluster: Cluster) -> tuple[int, int, int]:
        return 1, *cluster.shape[1:]

    def held_shape(self, cluster: Cluster) -> tuple[int, ...]:
        """Return a shape with about as many numbers as an open drop holds, for the limits on sizes."""
        return cluster.shape

    @property
    def has_stale_reports(self) -> bool:
        return False

    def staleness(self, cluster: Cluster) -> Staleness | None:
        """Return how the reports differ from the true channel, or None with perfect CSI."""
        return None
