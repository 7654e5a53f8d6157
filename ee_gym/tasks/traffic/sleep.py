"""The sleep levels that are deeper than micro sleep, which is 3GPP's name for sleep with no wake-up time."""

from typing import Any, NamedTuple

import numpy as np

from ee_gym.support import checks
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import inlined

Table = tuple[tuple[float, float, float], ...]
"""A row for each level holds its power over the power of micro sleep, its transition time in s, and its extra
energy in seconds of micro sleep.
"""

# Light and deep sleep of TR 38.864's reference set 1, where micro sleep draws 55 and 5.5 units of power.
CATEGORIES: dict[str, Table] = {
    "category_1": ((25 / 55, 0.006, 0.090 / 55), (1 / 55, 0.050, 1.0 / 55)),
    "category_2": ((2.1 / 5.5, 0.640, 1.088 / 5.5), (1 / 5.5, 10.0, 17.0 / 5.5)),
}
MAX_SLEEP_LEVELS, LONGEST_S = 16, 1e6
LEVEL, FRAMES_TO_WAKE = range(2)
"""The entries of a station's sleep state: its level, and the frames until it could send if woken now."""
COLUMNS = "[power as a share of micro sleep's, transition time in s, extra energy in seconds of micro sleep]"


def check_sleep_levels(name: str, given: Any) -> str | Table:
    if isinstance(given, str):
        return checks.choice(name, given, CATEGORIES)
    table = checks.array(name, given, 0, LONGEST_S)
    if table.ndim != 2 or table.shape[1] != 3 or not 1 <= len(table) <= MAX_SLEEP_LEVELS:
        raise ValueError(
            f"{name} must be {' or '.join(map(repr, CATEGORIES))}, or 1 to {MAX_SLEEP_LEVELS} rows of "
            f"{COLUMNS}; got the shape {table.shape}"
        )
    if (np.diff(table[:, 0], prepend=1) >= 0).any():
        raise ValueError(
            f"{name} has the powers {table[:, 0].tolist()}, but they are shares of micro sleep's: "
            "the first must be below 1, and each further one below the last"
        )
    return tuple(map(tuple, table.tolist()))


class Levels(NamedTuple):
    """Arrays (1 + L,) with an entry for micro sleep and each deeper level. Powers are shares of θ."""

    power: Floats
    wake_frames: Ints
    entry_power: Floats  # the extra energy, as a power that lasts one frame


def levels_of(given: str | Table | None, sleep_fraction: float, frame_s: float) -> Levels:
    table = CATEGORIES[given] if isinstance(given, str) else given or ()
    power, transition_s, energy_s = np.array([(1, 0, 0), *table], float).T
    wake_frames = np.ceil(transition_s / frame_s * (1 - 1e-9)).astype(np.int64)  # In floats, 0.07 / 0.01 > 7.
    return Levels(sleep_fraction * power, wake_frames, sleep_fraction * energy_s / frame_s)


def control_for(level: Any, n_levels: int) -> Floats:
    """Return the entry of an action that asks for `level`, from 0 to `n_levels`."""
    return 2 * np.asarray(level) / n_levels - 1


@inlined
def wanted_level(control: float, n_levels: int) -> int:
    """Return the level that an entry of an action asks for. Each level has an equal part of [-1, 1]."""
    return min(int((min(max(control, -1.0), 1.0) + 1) / 2 * (n_levels + 1)), n_levels)


@inlined
def move_station(levels: Levels, wanted: int, station: Ints) -> tuple[int, float]:
    """Advance a station's sleep state by one frame, in place.

    Returns the level at which it spends the frame, and the share of θ that it draws if it sends nothing.
    """
    level, frames_to_wake, entry_power = station[LEVEL], station[FRAMES_TO_WAKE], 0.0
    if frames_to_wake == 0:  # It is awake, or its level takes no time to leave.
        if wanted != level:
            level, frames_to_wake = wanted, levels.wake_frames[wanted]
            entry_power = levels.entry_power[wanted]
        station[LEVEL] = level
    elif wanted != level or frames_to_wake < levels.wake_frames[level]:
        frames_to_wake -= 1
        station[LEVEL] = level if frames_to_wake else 0
    station[FRAMES_TO_WAKE] = frames_to_wake
    return level, levels.power[level] + entry_power
