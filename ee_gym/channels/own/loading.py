"""`load_channels` converts a user's channel data, from an array or a file, for the env."""

import os
from collections.abc import Sequence
from pathlib import Path

from numpy.typing import ArrayLike

from ee_gym.channels.own.conversion import LoadOptions
from ee_gym.channels.own.plausibility import TYPICAL_POWER_DBW
from ee_gym.channels.own.recording import Recording
from ee_gym.channels.own.sources import read_array, read_file
from ee_gym.support.storage import PathLike


def load_channels(
    source: PathLike | ArrayLike,
    variable: str | None = None,
    kind: str | None = None,
    axes: str | Sequence[str] | None = None,
    noise_w: ArrayLike | str | None = None,
    serving: ArrayLike | str | None = None,
    *,
    noise_dbm: ArrayLike | str | None = None,
) -> Recording:
    """Convert measured or simulated channels for `gym.make(..., channels=...)`.

    A link has one antenna, so select or combine antennas first. A NaN is refused. A warning names the likely
    mistake if the serving links' median SNR is implausible, as when the noise was left out, or if most users
    have a station that is over 3 dB stronger than their own.

    A standard file needs no other argument, and `channels=` also takes its path. It is a .npz, .mat or HDF5
    file with `serving` and one of `gain`, `gain_db` and `channel`, shaped (N, M, K) after any axes of drops
    and frames. `channel` needs `noise_w` or `noise_dbm` beside it. `ee-gym convert` writes such a file.

    A text table has two axes, and its numbers may be complex or have decimal commas. Headings are left out
    with a warning. A table with labels or empty cells is refused, with the edit that mends it. NetCDF 4 is
    masked and unpacked by its attributes. For other formats the error gives a line that loads the array.

    Args:
        source: An array or a tensor, or the path of a .npy, .npz, .mat or HDF5 file or of a text table. A
            masked value means no link. Nothing is unpickled.
        variable: The variable in the file, such as "H" or "results.H". By default it is the variable named
            after a `kind`, or else the only array.
        kind: "gain" (a power), "gain_db", "loss_db" or "channel" (an amplitude, which needs a noise). By
            default it is the variable's name, or else "channel" for complex values and "gain" for others.
        axes: The source's axes in order, from "drops frames subcarriers cells users". A repeated name merges
            axes, a missing name has size 1, and `_` skips an axis of size 1. By default the source has the
            last three, four or five of these axes.
        noise_w: The noise power on one subcarrier in W, or the name of its variable. The gains are divided by
            it. It is one value, or has an axis of users or subcarriers, or the source's axes. By default it
            is a variable of this name; without any, the gains must be over the noise already.
        serving: (K,) Each user's station counted from 0 or 1, a logical (M, K) matrix, or the name of its
            variable. By default it is a variable of this name, or else the strongest station on average. Then
            a warning tells of users that are left out: those that no station reaches and, if the strongest
            station differs by drop, those beyond the number that their cell has in every drop.
        noise_dbm: The noise power in dBm, in place of `noise_w`.

    Returns:
        The channels, from which the env takes its sizes. Their attribute `gain` (drops, frames, N, M, K) is
        the gain over the noise in 1/W, and `serving` (K,) is each user's station, counted from 0.

    Example:
        >>> import gymnasium as gym
        >>> import ee_gym
        >>> loss_db = [[105, 120], [108, 125], [122, 104]]  # 3 users, 2 cells
        >>> channels = ee_gym.load_channels(loss_db, kind="loss_db", axes="users cells", noise_dbm=-118)
        >>> channels.gain.shape, channels.serving.tolist()
        ((1, 1, 1, 2, 3), [0, 0, 1])
        >>> env = gym.make("EECluster-v0", channels=channels)
    """
    options = LoadOptions(variable, kind, axes, noise_w, noise_dbm, serving)
    if isinstance(source, str | os.PathLike):
        recording = Recording(read_file(Path(source).expanduser(), options))
    else:
        recording = Recording(read_array(source, options))
    recording.warn_if_implausible(TYPICAL_POWER_DBW)
    return recording
