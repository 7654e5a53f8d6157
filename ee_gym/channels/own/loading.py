"""`load_channels`: channel data in whatever form it comes."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ee_gym.channels.own.plausibility import USUAL_POWER_DBW
from ee_gym.channels.own.reading.conversion import Recipe
from ee_gym.channels.own.reading.sources import read_array, read_file
from ee_gym.channels.own.recording import Recording


def load_channels(
    source: Any,
    variable: str | None = None,
    kind: str | None = None,
    axes: str | Sequence[str] | None = None,
    noise_w: ArrayLike | None = None,
    serving: ArrayLike | None = None,
    *,
    noise_dbm: ArrayLike | None = None,
) -> Recording:
    """Channels for `gym.make(..., channels=...)`, with `gain` (drops, frames, N, M, K) and `serving`.

    Args:
        source: an array or a tensor, or the path of a .npy, .npz, .mat or HDF5 file or of a text table.
            A masked value is no link.
        variable: in the file, such as "H" or "results.H". By default the standard one, or the only array.
        kind: "gain" (a power), "gain_db", "loss_db" or "channel" (an amplitude). By default the variable's
            name, or else "channel" for complex values and "gain" for others.
        axes: the source's axes in order, from drops, frames, subcarriers, cells and users. A repeated name
            merges axes, a missing one has size 1, and _ skips an axis of size 1.
        noise_w, noise_dbm: the noise on a subcarrier, by which the values are then divided; or the name of
            its variable. By default a variable of one of these names.
        serving: each user's station, or the name of its variable. By default a variable of this name, or else
            the strongest station on average, and users whom none reaches are left out.
    """
    recipe = Recipe(variable, kind, axes, noise_w, noise_dbm, serving)
    is_file = isinstance(source, str | os.PathLike)
    recording = Recording(
        read_file(Path(source).expanduser(), recipe) if is_file else read_array(source, recipe)
    )
    recording.warn_if_implausible(USUAL_POWER_DBW)
    return recording
