"""What a user's own channel model must offer. It stands apart so that `import ee_gym` stays light."""

from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike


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
