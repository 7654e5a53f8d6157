"""The base of both sources of users' own channels, which fix the cluster's sizes and replay frames."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ee_gym.channels.source import Drop, Source
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.settings import one_of, setting

ABOUT_CHANNELS = "your own channels: a .npz, .mat or HDF5 file, or a ChannelModel"


@dataclass(frozen=True)
class OwnChannels(Source):
    title, chosen_by = "own channels", "channels"

    channels: Any  # Has a name, a fingerprint, serving and n_subcarriers.
    channel_part: str = setting("all", one_of("all", "training"), "part of a file to play: all or training")

    @property
    def serving(self) -> Ints:
        return self.channels.serving

    @property
    def sizes(self) -> dict[str, Any]:
        users = tuple(np.bincount(self.serving).tolist())
        return {"n_cells": len(users), "n_subcarriers": self.channels.n_subcarriers, "users_per_cell": users}

    @property
    def fingerprint(self) -> str | None:
        return self.channels.fingerprint


class ReplayedDrop(Drop):
    """Plays stored frames (F, N, M, K) in order from `start`, and wraps around at the end."""

    def __init__(self, gain: Floats, start: int = 0) -> None:
        self._gain = gain
        self._next = start

    @functools.cached_property
    def long_term_gain(self) -> Floats:  # type: ignore[override]
        return self._gain.mean(axis=(0, 1))[None]

    def frames(self, count: int) -> Floats:
        self._next += count
        return self._gain.take(np.arange(self._next - count, self._next) % len(self._gain), axis=0)
