"""What the simulation needs from a source of channels."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ee_gym.channels.geometry import Layout, Points
from ee_gym.channels.motion import Walk
from ee_gym.channels.reports import Staleness
from ee_gym.model.cluster import Cluster
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.seeding import DropId
from ee_gym.support.settings import Alternative


class Drop(ABC):
    """One placement of the users, and the endless run of frames that they see.

    Attributes:
        user_positions_m: (K,) complex, at the start, if the source has a map.
        walk: how they move on from there, if they do.
        long_term_gain: (1 or N, M, K) the mean of the gain over the fading, in 1/W. If it changes, it is
            that of the frames last drawn, with their axis first.
    """

    user_positions_m: Points | None = None
    walk: Walk | None = None
    long_term_gain: Floats

    @abstractmethod
    def frames(self, count: int) -> Floats:
        """(count, N, M, K) the next frames' gains. The run does not depend on how it is cut up."""

    def frames_before(self, first: Floats, rng: np.random.Generator) -> Floats:
        """(delay_frames, N, M, K) what led up to the `first` frame. Only stale reports ask for it."""
        raise NotImplementedError

    def positions_m(self, frame: int) -> Floats | None:
        """(K, 2) x and y of the users, if the source has a map."""
        points = self.walk.positions_m(frame) if self.walk else self.user_positions_m
        return None if points is None else np.column_stack([points.real, points.imag])


@dataclass(frozen=True)
class Source(Alternative, ABC):
    """The settings of one source, and the drops that follow from them."""

    @abstractmethod
    def open(self, cluster: Cluster, drop_id: DropId) -> Drop: ...

    def warn_if_doubtful(self, cluster: Cluster) -> None:
        """Called once, where the user gives the settings."""

    def why_idle(self, name: str, is_sequential: bool) -> str | None:
        """Why a setting does less here than its name suggests, if it does."""
        return None

    @property
    def serving(self) -> Ints | None:
        """(K,) each user's station, if the source fixes it."""
        return None

    @property
    def sizes(self) -> dict[str, Any]:
        """The cluster's settings that the source fixes."""
        return {}

    @property
    def fingerprint(self) -> str | None:
        """What its drops depend on besides the settings, or None if that cannot be told."""
        return ""

    def layout(self, cluster: Cluster) -> Layout | None:
        """The sites, if it has a map."""
        return None

    def long_term_shape(self, cluster: Cluster) -> tuple[int, int, int]:
        return 1, *cluster.shape[1:]

    def held_shape(self, cluster: Cluster) -> tuple[int, ...]:
        """About how many numbers an open drop holds, for the limits on sizes."""
        return cluster.shape

    @property
    def has_stale_reports(self) -> bool:
        return False

    def staleness(self, cluster: Cluster) -> Staleness | None:
        """How reports differ from the true channel, if they do."""
        return None
