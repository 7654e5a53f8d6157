"""The source of channels for a user's own `ChannelModel`."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ee_gym.channels.own.conversion import as_array, unmasked, with_missing_links_masked
from ee_gym.channels.own.plausibility import full_power_dbw, likely_mistake, serving_gain_db
from ee_gym.channels.own.protocol import ChannelModel
from ee_gym.channels.own.replay import ABOUT_CHANNELS, OwnChannels, ReplayedDrop
from ee_gym.channels.source import Drop
from ee_gym.model.cluster import Cluster
from ee_gym.model.problem import check_gain, check_serving
from ee_gym.support import checks, limits
from ee_gym.support.seeding import DropId, Stream
from ee_gym.support.settings import setting


class CheckedModel:
    """A user's `ChannelModel`, with checks on what it returns."""

    fingerprint: str | None = None  # No hash can show that an object still draws the same channels.

    def __init__(self, model: ChannelModel) -> None:
        self.name = f"<{type(model).__name__}>"
        serving = checks.array("serving", unmasked("serving", model.serving), 0, limits.MAX_CELLS - 1)
        self.serving = check_serving(serving, int(serving.max(initial=0)) + 1, max(serving.size, 1))
        self.n_subcarriers = checks.integer("n_subcarriers", model.n_subcarriers, 1)
        self._model, self._is_scale_checked = model, False

    def drop(self, drop_id: DropId, cluster: Cluster) -> ReplayedDrop:
        # One frame more than the episode, for its last observation.
        shape = (cluster.episode_frames + 1, *cluster.shape)
        limits.check_size("an episode (episode_frames × a frame)", shape)
        drawn = as_array("gain", self._model.draw(drop_id.rng(Stream.CHANNEL), shape[0]))
        gain = check_gain(np.ma.filled(with_missing_links_masked("gain", "gain", drawn), 0))
        if gain.shape != shape:
            raise ValueError(f"{self.name}.draw gave shape {gain.shape}, not (n_frames, N, M, K) = {shape}")
        if not self._is_scale_checked:
            # Only the scale is checked, since in a single drop users may be off their strongest cell.
            self._is_scale_checked, gain_db = True, serving_gain_db(gain, self.serving)
            if mistake := likely_mistake(gain_db, full_power_dbw(cluster.problem_template), 0, "gain", False):
                warnings.warn(f"in {self.name}, {mistake}", stacklevel=2)
        return ReplayedDrop(gain)


def _checked(name: str, given: Any) -> CheckedModel:
    if isinstance(given, CheckedModel):
        return given
    if not isinstance(given, ChannelModel):
        raise TypeError(
            f"{name} must be the path of a channel file, what ee_gym.load_channels makes of an array, or "
            f"an object with serving, n_subcarriers and draw(rng, n_frames); got a {type(given).__name__}"
        )
    return CheckedModel(given)


@dataclass(frozen=True)
class UserChannels(OwnChannels):
    channels: CheckedModel = setting(None, _checked, ABOUT_CHANNELS)

    def open(self, cluster: Cluster, drop_id: DropId) -> Drop:
        return self.channels.drop(drop_id, cluster)
