"""A user's stored frames, split into parts for training, validation and evaluation."""

import copy
import hashlib
import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from ee_gym.channels.own.axes import STANDARD
from ee_gym.channels.own.conversion import Converted
from ee_gym.channels.own.plausibility import full_power_dbw, likely_mistake, misplaced_share, serving_gain_db
from ee_gym.channels.own.replay import ABOUT_CHANNELS, OwnChannels, ReplayedDrop
from ee_gym.channels.own.sources import read_file
from ee_gym.channels.source import Drop
from ee_gym.model.cluster import Cluster
from ee_gym.model.problem import Problem
from ee_gym.support.checks import Floats
from ee_gym.support.seeding import DropId, Part, Stream
from ee_gym.support.settings import setting

HELD_OUT_SHARE = {Part.VALIDATION: 0.1, Part.EVALUATION: 0.2}


class Recording:
    """Stored frames, as `load_channels` returns them and as a channel file holds them.

    The split is by drops, or by frames if there are too few drops. An episode is a window of consecutive
    frames in one drop.

    Attributes:
        gain: (drops, frames, N, M, K) The gains over the noise, in 1/W.
        serving: (K,) Each user's station, counted from 0.
    """

    def __init__(self, converted: Converted, path: Path | None = None) -> None:
        """Hold converted gains. `path` is the standard file that holds them too, if there is such a file."""
        gain, self.serving, self.choices = converted.gain, converted.serving, converted.choices
        self._origin, self._has_warned = (converted.kind, converted.is_divided), False
        for warning in converted.warning_texts:
            warnings.warn(warning, stacklevel=3)
        self.batch_shape = gain.shape[:-3]
        self.gain = gain.reshape((1,) * (5 - gain.ndim) + gain.shape)
        self.n_subcarriers = gain.shape[-3]
        content = hashlib.sha256(f"{self.gain.shape}{self.serving.tolist()}".encode())
        content.update(self.gain.data)
        self.fingerprint: str | None = content.hexdigest()
        self.name = str(path.resolve()) if path else f"<loaded channels {content.hexdigest()[:8]}>"
        self.gain.flags.writeable = False
        self._split_axis = next((axis for axis in (0, 1) if self.gain.shape[axis] >= len(Part)), None)

    @property
    def is_split(self) -> bool:
        return self._split_axis is not None

    def __repr__(self) -> str:
        sizes = zip(self.gain.shape, STANDARD, strict=True)
        return ", ".join(f"{size} {name.removesuffix('s') if size == 1 else name}" for size, name in sizes)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # It never changes, and Gymnasium copies an env's keywords for every wrapper.

    def median_snr_db(self, problem: Problem) -> float:
        return serving_gain_db(self.gain, self.serving) + full_power_dbw(problem)

    def warn_if_implausible(self, power_dbw: float) -> None:
        """Warn of a likely mistake in the gains, at most once however many envs use them."""
        if self._has_warned:
            return
        gain_db = serving_gain_db(self.gain, self.serving)
        misplaced = misplaced_share(self.gain, self.serving)
        if mistake := likely_mistake(gain_db, power_dbw, misplaced, *self._origin):
            self._has_warned = True
            warnings.warn(f"in {self.name}, {mistake}", stacklevel=3)

    def unsplit(self) -> "Recording":
        """Return the same recording with every frame in every part, for uses that do not train on it."""
        whole = copy.copy(self)
        whole._split_axis, whole.fingerprint = None, f"{self.fingerprint} unsplit"
        return whole

    def count_episodes(self, part: Part | None, episode_frames: int) -> int:
        """Return the number of episodes in a part that share no frame."""
        n_drops, n_frames = self.frames_of(part).shape[:2]
        return n_drops * max(1, n_frames // episode_frames)

    def drop(self, drop_id: DropId, episode_frames: int, trains_on_all: bool) -> ReplayedDrop:
        is_training = drop_id.part == Part.TRAINING
        part = None if is_training and trains_on_all else drop_id.part
        gain = self.frames_of(part)
        if is_training:  # Training also draws the last window, which may be shorter.
            n_windows = math.ceil(gain.shape[1] / episode_frames)
            number = int(drop_id.rng(Stream.CHANNEL).integers(len(gain) * n_windows))
        else:
            number = drop_id.number % self.count_episodes(part, episode_frames)
        window, drop = divmod(number, len(gain))
        return ReplayedDrop(gain[drop], start=window * episode_frames)

    def frames_of(self, part: Part | None) -> Floats:
        """Return (drops, frames, N, M, K) the gains of one part, or of all parts if `part` is None."""
        if part is None or self._split_axis is None:
            return self.gain
        length = self.gain.shape[self._split_axis]
        validation, evaluation = (max(1, round(share * length)) for share in HELD_OUT_SHARE.values())
        ends = [length - validation - evaluation, length - evaluation]
        return np.split(self.gain, ends, self._split_axis)[part]


def _opened(name: str, given: Any) -> Recording:
    if isinstance(given, Recording):
        return given
    path = Path(given).expanduser()
    return Recording(read_file(path, None), path)


@dataclass(frozen=True)
class RecordedChannels(OwnChannels):
    channels: Recording = setting(None, _opened, ABOUT_CHANNELS)

    @classmethod
    def is_chosen_by(cls, settings: Mapping[str, Any]) -> bool:
        return isinstance(settings.get("channels"), str | os.PathLike | Recording)

    def open(self, cluster: Cluster, drop_id: DropId) -> Drop:
        return self.channels.drop(drop_id, cluster.episode_frames, self.channel_part == "all")

    def warn_if_implausible(self, cluster: Cluster) -> None:
        self.channels.warn_if_implausible(full_power_dbw(cluster.problem_template))
