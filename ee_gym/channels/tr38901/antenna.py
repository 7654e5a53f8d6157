"""A sector's antenna: the column of ten elements that the calibration in TR 38.901 uses as one port."""

import math

import numpy as np

from ee_gym.channels.geometry import BORESIGHTS, Points
from ee_gym.support.checks import Floats

ELEMENTS, PEAK_DBI, BEAM_WIDTH_DEG, FLOOR_DB = 10, 8.0, 65.0, 30.0


def sector_gains_db(offset_m: Points, height_difference_m: Floats, tilt_deg: float) -> Floats:
    """Return (3, ...) the sectors' gains in dBi towards users at `offset_m`, who are below the antennas."""
    depression = np.arctan2(height_difference_m, np.abs(offset_m))
    bearing = np.abs(np.add.outer(-np.angle(BORESIGHTS), np.angle(offset_m)))
    bearing = np.minimum(bearing, 2 * np.pi - bearing)
    off_axis = (bearing**2 + depression**2) / math.radians(BEAM_WIDTH_DEG) ** 2
    # This is half the phase difference of elements half a wavelength apart. The 1e-9 avoids 0/0.
    phase = np.abs(np.sin(depression) - math.sin(math.radians(tilt_deg))) * (np.pi / 2) + 1e-9
    array_gain = (np.sin(ELEMENTS * phase) / np.sin(phase)) ** 2 / ELEMENTS
    return PEAK_DBI + 10 * np.log10(array_gain) - np.minimum(12 * off_axis, FLOOR_DB)
