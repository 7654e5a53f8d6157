"""Limits on sizes, far above real use. Each is checked before the memory is allocated."""

import math

MAX_CELLS = 128
MAX_SUBCARRIERS = 8192
MAX_USERS = 4096
MAX_EPISODE_FRAMES = 10**7
MAX_DELAY_FRAMES = 1000
MAX_ENVS = 2**16
MAX_DROPS = 10**7
MAX_FRAME_VALUES = 2**24
"""The limit on the gains in one frame, subcarriers × cells × users."""
MAX_HELD_VALUES = 2**28
"""The limit on the numbers in a channel file, a saved agent or a vector env. It is 2 GiB as float64."""


def check_size(what: str, shape: tuple[int, ...], limit: int = MAX_HELD_VALUES) -> None:
    if math.prod(shape) > limit:
        sizes = " × ".join(f"{size:,}" for size in shape)
        raise ValueError(f"{what} is too large: {sizes} values, and the limit is {limit:,}")
