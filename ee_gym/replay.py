"""Users' own channels, from a file or a Python object, in place of the built-in model."""

import copy
import hashlib
import math
import os
import warnings
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ee_gym import checks, limits
from ee_gym.channel_files import read_channels
from ee_gym.checks import Floats, Ints
from ee_gym.problem import check_gain, check_serving
from ee_gym.seeding import DropId, Part, Stream

HELD_OUT_SHARE = {Part.VALIDATION: 0.1, Part.EVALUATION: 0.2}


@runtime_checkable
class ChannelModel(Protocol):
    """What `gym.make(..., channels=model)` needs from a channel model of your own."""

    @property
    def serving(self) -> ArrayLike:
        """(K,) each user's base station, counted from 0."""

    @property
    def n_subcarriers(self) -> int: ...

    def draw(self, rng: np.random.Generator, n_frames: int) -> ArrayLike:
        """One drop: (n_frames, N, M, K) gains over the noise in 1/W. Take all randomness from `rng`."""


class ReplayedDrop:
    """Plays stored frames (F, N, M, K) in order from `start`, going round at the end."""

    def __init__(self, gain: Floats, start: int = 0) -> None:
        self._gain = gain
        self._next = start

    def frames(self, count: int) -> Floats:
        self._next += count
        return self._gain.take(np.arange(self._next - count, self._next) % len(self._gain), axis=0)


class FileChannels:
    """A channel file, split into parts for training, validation and evaluation.

    The split is by drops, or by frames if there are too few drops. An episode is a window of
    consecutive frames in one drop.
    """

    def __init__(self, path: Path) -> None:
        gain, self.serving = read_channels(path)
        self.name = str(path.resolve())
        self.batch_shape = gain.shape[:-3]
        self.gain = gain.reshape((1,) * (5 - gain.ndim) + gain.shape)
        self.sizes = _sizes(gain.shape[-3], self.serving)
        content = hashlib.sha256(f"{self.gain.shape}{self.serving.tolist()}".encode())
        content.update(self.gain.data)
        self.fingerprint: str | None = content.hexdigest()
        self._split_axis = next((axis for axis in (0, 1) if self.gain.shape[axis] >= len(Part)), None)

    @property
    def is_split(self) -> bool:
        return self._split_axis is not None

    def warn_if_silent(self, limit_w: float) -> None:
        best_snr = self.gain.max() * limit_w
        if 0 < best_snr < 1e-4:
            warnings.warn(
                f"the best SNR in {self.name} is {10 * math.log10(best_snr):.0f} dB at full power; "
                "gains must be divided by the noise power in W",
                stacklevel=2,
            )

    def unsplit(self) -> "FileChannels":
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


class ModelChannels:
    """A user's `ChannelModel`, with checks on what it gives."""

    fingerprint: str | None = None  # Nothing can tell whether an object still draws what it drew before.

    def __init__(self, model: ChannelModel) -> None:
        self.name = f"<{type(model).__name__}>"
        serving = checks.array("serving", model.serving, 0, limits.MAX_CELLS - 1)
        self.serving = check_serving(serving, int(serving.max(initial=0)) + 1, max(serving.size, 1))
        self.sizes = _sizes(model.n_subcarriers, self.serving)
        self._model = model

    def drop(self, drop_id: DropId, episode_frames: int, trains_on_all: bool) -> ReplayedDrop:
        # One frame more than the episode, for its last observation.
        shape = (episode_frames + 1, self.sizes[1], self.sizes[0], len(self.serving))
        limits.check_size("an episode (episode_frames × a frame)", shape)
        gain = check_gain(self._model.draw(drop_id.rng(Stream.CHANNEL), shape[0]))
        if gain.shape != shape:
            raise ValueError(f"{self.name}.draw gave shape {gain.shape}, not (n_frames, N, M, K) = {shape}")
        return ReplayedDrop(gain)


OwnChannels = FileChannels | ModelChannels


def open_channels(name: str, given: Any) -> OwnChannels:
    if isinstance(given, OwnChannels):
        return given
    if isinstance(given, str | os.PathLike):
        return FileChannels(Path(given).expanduser())
    if isinstance(given, ChannelModel):
        return ModelChannels(given)
    raise TypeError(
        f"{name} must be the path of a .npz or .mat file, or an object with serving, n_subcarriers "
        f"and draw(rng, n_frames); got a {type(given).__name__}"
    )


def _sizes(n_subcarriers: int, serving: Ints) -> tuple[Any, ...]:
    """n_cells, n_subcarriers and users_per_cell."""
    users_per_cell = tuple(np.bincount(serving).tolist())
    return len(users_per_cell), checks.integer("n_subcarriers", n_subcarriers, 1), users_per_cell
