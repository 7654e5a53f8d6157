"""Stored frames of a user's own, split into parts for training, validation and evaluation."""

import copy
import hashlib
import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ee_gym.channels.own import ABOUT_CHANNELS, OwnChannels, ReplayedDrop
from ee_gym.channels.reading.standard import read_channels
from ee_gym.channels.source import Drop
from ee_gym.model.cluster import Cluster
from ee_gym.support.checks import Floats
from ee_gym.support.seeding import DropId, Part, Stream
from ee_gym.support.settings import setting

HELD_OUT_SHARE = {Part.VALIDATION: 0.1, Part.EVALUATION: 0.2}


class Recording:
    """The content of a channel file.

    The split is by drops, or by frames if there are too few drops. An episode is a window of
    consecutive frames in one drop.
    """

    def __init__(self, path: Path) -> None:
        gain, self.serving = read_channels(path)
        self.name = str(path.resolve())
        self.batch_shape = gain.shape[:-3]
        self.gain = gain.reshape((1,) * (5 - gain.ndim) + gain.shape)
        self.n_subcarriers = gain.shape[-3]
        content = hashlib.sha256(f"{self.gain.shape}{self.serving.tolist()}".encode())
        content.update(self.gain.data)
        self.fingerprint: str | None = content.hexdigest()
        self._split_axis = next((axis for axis in (0, 1) if self.gain.shape[axis] >= len(Part)), None)

    @property
    def is_split(self) -> bool:
        return self._split_axis is not None

    def unsplit(self) -> "Recording":
        """The same file with every frame in every part, for uses that learn nothing from it."""
        whole = copy.copy(self)
        whole._split_axis, whole.fingerprint = None, f"{self.fingerprint} unsplit"
        return whole

    def count_episodes(self, part: Part | None, episode_frames: int) -> int:
        """The number of episodes in a part that share no frame."""
        n_drops, n_frames = self.frames_of(part).shape[:2]
        return n_drops * max(1, n_frames // episode_frames)

    def drop(self, drop_id: DropId, episode_frames: int, trains_on_all: bool) -> ReplayedDrop:
        is_training = drop_id.part == Part.TRAINING
        part = None if is_training and trains_on_all else drop_id.part
        gain = self.frames_of(part)
        if is_training:  # Any window will do, the last and shorter one too.
            n_windows = math.ceil(gain.shape[1] / episode_frames)
            number = int(drop_id.rng(Stream.CHANNEL).integers(len(gain) * n_windows))
        else:
            number = drop_id.number % self.count_episodes(part, episode_frames)
        window, drop = divmod(number, len(gain))
        return ReplayedDrop(gain[drop], start=window * episode_frames)

    def frames_of(self, part: Part | None) -> Floats:
        """(drops, frames, N, M, K) of one part, or of the whole file."""
        if part is None or self._split_axis is None:
            return self.gain
        length = self.gain.shape[self._split_axis]
        validation, evaluation = (max(1, round(share * length)) for share in HELD_OUT_SHARE.values())
        return np.split(self.gain, [length - validation - evaluation, length - evaluation], self._split_axis)[
            part
        ]


def _opened(name: str, given: Any) -> Recording:
    return given if isinstance(given, Recording) else Recording(Path(given).expanduser())


@dataclass(frozen=True)
class RecordedChannels(OwnChannels):
    channels: Recording = setting(None, _opened, ABOUT_CHANNELS)

    @classmethod
    def is_chosen_by(cls, settings: Mapping[str, Any]) -> bool:
        return isinstance(settings.get("channels"), str | os.PathLike | Recording)

    def open(self, cluster: Cluster, drop_id: DropId) -> Drop:
        return self.channels.drop(drop_id, cluster.episode_frames, self.channel_part == "all")

    def warn_if_doubtful(self, cluster: Cluster) -> None:
        best_snr = self.channels.gain.max() * cluster.network.limit_w.max()
        if 0 < best_snr < 1e-4:
            warnings.warn(
                f"the best SNR in {self.channels.name} is {10 * math.log10(best_snr):.0f} dB at full power; "
                "gains must be divided by the noise power in W",
                stacklevel=2,
            )
