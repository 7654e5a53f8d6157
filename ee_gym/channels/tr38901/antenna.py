"""A sector's antenna: the column of ten elements that the report's calibration uses as one port."""

import math

import numpy as np

from ee_gym.channels.geometry import BORESIGHTS, Points
from ee_gym.support.checks import Floats

ELEMENTS, PEAK_DBI, BEAM_WIDTH_DEG, FLOOR_DB = 10, 8.0, 65.0, 30.0


def sector_gains_db(offset_m: Points, drop_m: Floats, tilt_deg: float) -> Floats:
    """(3, ...) in dBi, towards users at `offset_m` from a site and `drop_m` below its antennas."""
    depression = np.arctan2(drop_m, np.abs(offset_m))
    bearing = np.abs(np.add.outer(-np.angle(BORESIGHTS), np.angle(offset_m)))
    bearing = np.minimum(bearing, 2 * np.pi - bearing)
    off_axis = (bearing**2 + depression**2) / math.radians(BEAM_WIDTH_DEG) ** 2
    # Half the phase between neighbouring elements, which are half a wavelength apart. It is kept off 0/0.
    phase = np.abs(np.sin(depression) - math.sin(math.radians(tilt_deg))) * (np.pi / 2) + 1e-9
    column = (np.sin(ELEMENTS * phase) / np.sin(phase)) ** 2 / ELEMENTS
    return PEAK_DBI + 10 * np.log10(column) - np.minimum(12 * off_axis, FLOOR_DB)
