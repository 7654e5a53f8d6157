"""The protocol of a user's own channel model. It has its own file so that `import ee_gym` stays fast."""

from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike


@runtime_checkable
class ChannelModel(Protocol):
    """The protocol of a channel model of your own, for `gym.make(..., channels=model)`.

    Any object with these three members will do; it need not inherit from this class. The env takes its
    numbers of subcarriers (N), stations (M) and users (K) from it.

    Example:
        >>> import gymnasium as gym
        >>> import numpy as np
        >>> import ee_gym
        >>> class Rayleigh:
        ...     serving = (0, 0, 1, 1)
        ...     n_subcarriers = 8
        ...
        ...     def draw(self, rng, n_frames):
        ...         mean_gain = np.where(np.arange(2)[:, None] == self.serving, 1e4, 1e2)
        ...         return mean_gain * rng.exponential(size=(n_frames, self.n_subcarriers, 2, 4))
        >>> Rayleigh().draw(np.random.default_rng(0), n_frames=5).shape
        (5, 8, 2, 4)
        >>> gym.make("EECluster-v0", channels=Rayleigh()).action_space.shape
        (16,)
    """

    @property
    def serving(self) -> ArrayLike:
        """(K,) Each user's base station, counted from 0. No cell may be empty."""

    @property
    def n_subcarriers(self) -> int:
        """The number of subcarriers, N."""

    def draw(self, rng: np.random.Generator, n_frames: int) -> ArrayLike:
        """Draw the channels of one drop, which is one episode.

        Args:
            rng: The generator to take all randomness from, so that a seed reproduces the drop.
            n_frames: The number of consecutive frames to draw.

        Returns:
            (n_frames, N, M, K) The channel gains over the users' noise power, in 1/W.
        """
