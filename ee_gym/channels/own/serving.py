"""User association: each user's station is given, or is its strongest station."""

import numpy as np

from ee_gym.channels.own.axes import STANDARD_SHAPES, ShapeError
from ee_gym.model.problem import check_serving
from ee_gym.support import checks
from ee_gym.support.checks import Floats, Ints

FLOOR_SHARE = 1e-6
MAX_CELLS_NAMED = 5


def given_serving(given: np.ndarray, shape: tuple[int, ...]) -> Ints:
    """Return (K,) stations counted from 0. `given` counts from 0 or 1, or is a logical (M, K) matrix."""
    values = checks.array("serving", given.astype(np.uint8) if given.dtype == bool else given, 0)
    if values.ndim == 2 and min(values.shape) > 1 and np.isin(values, (0, 1)).all():
        is_own = values.T if values.shape != shape[-2:] else values
        if is_own.shape != shape[-2:] or (is_own.sum(axis=0) != 1).any():
            raise ShapeError(
                f"a serving matrix must be (cells, users) = {shape[-2:]}, with one true for each user"
            )
        values = is_own.argmax(axis=0)
        return check_serving(values, *shape[-2:])
    serving = np.atleast_1d(values.squeeze())
    if serving.ndim != 1 or serving.size == 0:
        raise ValueError(f"serving must be a row or a column, but has shape {serving.shape}")
    # No cell is empty, so the lowest number tells where the count starts.
    first = min(serving.min(), 1)
    n_cells = serving.max() - first + 1
    if shape[-2:] != (n_cells, len(serving)):
        raise ShapeError(
            f"the axes {shape} do not fit serving, which has {len(serving)} users in {n_cells:g} cells; "
            f"no cell may be empty, and the axes must be {STANDARD_SHAPES}, or be named by axes"
        )
    return check_serving(serving - first, *shape[-2:])


def _best_stations(gain: Floats) -> Ints:
    """Return (drops, K) each user's strongest station on average, or −1 if no station reaches it."""
    mean = gain.reshape((1,) * (5 - gain.ndim) + gain.shape).mean(axis=(1, 2))
    strongest = mean.max(axis=1)
    # A radio map may fill its holes with a floor, such as a loss of 300 dB from every station.
    is_floor = (strongest == mean.min(axis=1)) & (strongest < FLOOR_SHARE * mean.max()) & (mean.shape[1] > 1)
    return np.where((strongest == 0) | is_floor, -1, mean.argmax(axis=1))


def unreached_warning(gain: Floats, outcome: str) -> str | None:
    is_unreached = _best_stations(gain) < 0
    if not is_unreached.any():
        return None
    drop, user = np.argwhere(is_unreached)[0]
    share, where = f"{is_unreached.sum()} of the {is_unreached.size} users", ""
    if len(is_unreached) > 1:
        share, where = f"{share} of all drops", f" in drop {drop}"
    return f"no station reaches {share}, first user {user}{where}; {outcome}"


def strongest_serving(gain: Floats) -> tuple[Floats, Ints, str | None]:
    """Associate each user with its strongest station on average. Return the gains, serving, and any warning.

    If the association differs by drop, a cell keeps its first users, as many as it has in every drop. A user
    that no station reaches is left out.
    """
    drops = gain.reshape((1,) * (5 - gain.ndim) + gain.shape)
    best = _best_stations(gain)
    counts = np.stack([np.bincount(row[row >= 0], minlength=gain.shape[-2]) for row in best])
    if not counts.all():
        drop = np.argmin(counts.all(axis=1))
        empty = np.flatnonzero(counts[drop] == 0)
        cell = " or cell ".join(map(str, empty[:MAX_CELLS_NAMED]))
        if len(empty) > MAX_CELLS_NAMED:
            cell += f" or {len(empty) - MAX_CELLS_NAMED:,} more of the {gain.shape[-2]:,} cells"
        where = ""
        if len(drops) > 1:
            where = f" in {np.sum(~counts.all(axis=1))} of the {len(drops)} drops, first in drop {drop}"
        raise ShapeError(
            f"no user hears cell {cell} best{where}, and no cell may be empty; give serving, or leave that "
            f"out"
        )
    if (best == best[0]).all():
        is_reached = best[0] >= 0
        return gain if is_reached.all() else gain[..., is_reached], best[0, is_reached], None
    kept = counts.min(axis=0)
    users = np.array(
        [np.concatenate([np.flatnonzero(row == m)[:count] for m, count in enumerate(kept)]) for row in best]
    )
    change = (
        f"users' strongest stations differ by drop, so they are renumbered cell by cell, with "
        f"{kept.tolist()} in the cells"
    )
    left_out = f"; {best.shape[1] - kept.sum()} of the {best.shape[1]} users of each drop are left out"
    return (
        np.take_along_axis(drops, users[:, None, None, None], axis=-1),
        np.arange(len(kept)).repeat(kept),
        change + left_out,
    )
