"""What differs between the scenarios of TR 38.901: line of sight, path loss, shadowing and user heights.

A scenario is called a terrain here, since `Scenario` names the settings of an env. `ground_m` is the 2-D
distance, `height_m` the user's height, and `ghz` the carrier frequency.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy import log10

from ee_gym.channels.built_in import SPEED_OF_LIGHT_M_S
from ee_gym.support.checks import Floats

STREET_HEIGHT_M = 1.5
NEAREST_M = 10.0
"""The formulas hold from this distance on. At shorter distances the path loss is constant."""
WALL_MATERIALS_FROM_GHZ = 6.0


class LargeScaleParameters(NamedTuple):
    """The statistics of Table 7.5-6 for one state of a link: LOS, NLOS or indoors."""

    shadowing_db: Any
    shadowing_decorrelation_m: Any
    log_delay_s: Any  # the mean of log10(delay spread)
    log_delay_deviation: Any
    correlation: Any  # of shadowing, as a gain, with the delay spread


class Terrain(ABC):
    station_height_m: float
    tilt_deg: float
    los_decorrelation_m: float
    rice_db: tuple[float, float]
    """The mean and the standard deviation of the Rician K-factor."""
    highest_ghz = 100.0

    @abstractmethod
    def los_probability(self, outdoor_m: Floats, height_m: Floats) -> Floats:
        """Return the probability of line of sight, by Table 7.4.2-1."""

    @abstractmethod
    def path_loss_db(
        self, ground_m: Floats, height_m: Floats, ghz: float, clutter_m: Floats | float = 1.0
    ) -> tuple[Floats, Floats]:
        """Return the LOS and NLOS path losses of Table 7.4.1-1. `clutter_m` is the environment height."""

    @abstractmethod
    def spreads(self, ghz: float) -> tuple[LargeScaleParameters, LargeScaleParameters, LargeScaleParameters]:
        """Return the parameters with line of sight, without it, and indoors."""

    @abstractmethod
    def draw_heights_m(self, is_indoor: Any, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def draw_penetration(
        self, is_indoor: Any, n_sites: int, ghz: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draw (sites or 1, users) the indoor distance in m and the penetration loss in dB (7.4.3)."""

    def draw_clutter_m(self, ground_m: Floats, height_m: Floats, rng: np.random.Generator) -> Floats:
        return np.ones(ground_m.shape)

    def los_shadowing_db(self, ground_m: Floats, height_m: Floats, ghz: float) -> Any:
        return self.spreads(ghz)[0].shadowing_db

    def _distances_m(self, ground_m: Floats, height_m: Floats) -> tuple[Floats, Floats]:
        """Return the 2-D and the 3-D distance."""
        ground_m = np.maximum(ground_m, NEAREST_M)
        return ground_m, np.sqrt(ground_m**2 + (self.station_height_m - height_m) ** 2)


class Urban(Terrain):
    tilt_deg, los_decorrelation_m = 12.0, 50.0
    los_law: tuple[float, float]
    """The LOS loss in dB at 1 m and 1 GHz, and its slope per decade. Past the breakpoint the slope is 40."""
    nlos_law: tuple[float, float, float, float]
    """The NLOS loss in dB at 1 m and 1 GHz, its slopes per decade of distance and of carrier, and its fall
    per metre of height.
    """
    indoors = LargeScaleParameters(7, 7, -6.62, 0.32, -0.5)

    def path_loss_db(
        self, ground_m: Floats, height_m: Floats, ghz: float, clutter_m: Floats | float = 1.0
    ) -> tuple[Floats, Floats]:
        decades = log10(self._distances_m(ground_m, height_m)[1])
        height_difference_m = self.station_height_m - height_m
        breakpoint_m = (
            4 * (self.station_height_m - clutter_m) * (height_m - clutter_m) * _inverse_wavelength(ghz)
        )
        decades_beyond = np.maximum(decades - log10(breakpoint_m**2 + height_difference_m**2) / 2, 0)
        base, slope = self.los_law
        los = base + 20 * math.log10(ghz) + slope * decades + (40 - slope) * decades_beyond
        base, slope, by_carrier, by_height = self.nlos_law
        nlos = (
            base + by_carrier * math.log10(ghz) - by_height * (height_m - STREET_HEIGHT_M) + slope * decades
        )
        return los, np.maximum(los, nlos)

    def draw_heights_m(self, is_indoor: Any, rng: np.random.Generator) -> Floats:
        building_draw, floor_draw = rng.random((2, len(is_indoor)))
        floors_below = np.floor(floor_draw * np.floor(4 + 5 * building_draw))
        return STREET_HEIGHT_M + np.where(is_indoor, 3 * floors_below, 0)

    def draw_penetration(
        self, is_indoor: Any, n_sites: int, ghz: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        count = len(is_indoor)
        if ghz < WALL_MATERIALS_FROM_GHZ:  # Table 7.4.3-3.
            depth_m, wall_db = 25 * rng.random((n_sites, count)), np.full(count, 20.0)
        else:
            depth_m = 25 * rng.random((2, 1, count)).min(axis=0)
            wall_db = _draw_wall_db(rng.random(count) < 0.5, ghz, rng)
        return np.where(is_indoor, depth_m, 0), np.where(is_indoor, wall_db + 0.5 * depth_m, 0)


class UrbanMacro(Urban):
    station_height_m, rice_db = 25.0, (9, 3.5)
    los_law, nlos_law = (28.0, 22), (13.54, 39.08, 20, 0.6)

    def los_probability(self, outdoor_m: Floats, height_m: Floats) -> Floats:
        return np.minimum(
            _street_level_los_probability(outdoor_m, 63) * (1 + _height_correction(outdoor_m, height_m)), 1
        )

    def draw_clutter_m(self, ground_m: Floats, height_m: Floats, rng: np.random.Generator) -> Floats:
        """Draw the environment height: 1 m, or for some high users 12, 15, ... to their height − 1.5."""
        is_high_draw, height_draw = rng.random((2, *ground_m.shape))
        is_high = is_high_draw * (1 + _height_correction(ground_m, height_m)) > 1
        return np.where(is_high, 12 + 3 * np.floor(height_draw * (height_m - 10.5) / 3), 1)

    def spreads(self, ghz: float) -> tuple[LargeScaleParameters, LargeScaleParameters, LargeScaleParameters]:
        decades = math.log10(max(ghz, 6))
        los = LargeScaleParameters(4, 37, -6.955 - 0.0963 * decades, 0.66, -0.4)
        return los, LargeScaleParameters(6, 50, -6.28 - 0.204 * decades, 0.39, -0.4), self.indoors


class UrbanMicro(Urban):
    station_height_m, rice_db = 10.0, (9, 5)
    los_law, nlos_law = (32.4, 21), (22.4, 35.3, 21.3, 0.3)

    def los_probability(self, outdoor_m: Floats, height_m: Floats) -> Floats:
        return _street_level_los_probability(outdoor_m, 36)

    def spreads(self, ghz: float) -> tuple[LargeScaleParameters, LargeScaleParameters, LargeScaleParameters]:
        decades = math.log10(1 + max(ghz, 2))
        los = LargeScaleParameters(4, 10, -7.14 - 0.24 * decades, 0.38, -0.4)
        nlos = LargeScaleParameters(7.82, 13, -6.83 - 0.24 * decades, 0.28 + 0.16 * decades, -0.7)
        return los, nlos, self.indoors


class RuralMacro(Terrain):
    station_height_m, los_decorrelation_m, rice_db, highest_ghz = 35.0, 60.0, (7, 4), 30.0
    tilt_deg = 6.0  # The calibration's 12° would aim the column's first null at the horizon.
    building_m, street_m = 5.0, 20.0

    def los_probability(self, outdoor_m: Floats, height_m: Floats) -> Floats:
        return np.exp(-np.maximum(outdoor_m - 10, 0) / 1000)

    def path_loss_db(
        self, ground_m: Floats, height_m: Floats, ghz: float, clutter_m: Floats | float = 1.0
    ) -> tuple[Floats, Floats]:
        ground_m, direct_m = self._distances_m(ground_m, height_m)
        breakpoint_m = self._breakpoint_m(height_m, ghz)
        building, station = self.building_m, self.station_height_m
        near_m = np.where(ground_m <= breakpoint_m, direct_m, breakpoint_m)
        los = (
            20 * log10(40 * np.pi * near_m * ghz / 3)
            + min(0.03 * building**1.72, 10) * log10(near_m)
            - min(0.044 * building**1.72, 14.77)
            + 0.002 * log10(building) * near_m
            + 40 * log10(direct_m / near_m)
        )
        nlos = (
            (161.04 - 7.1 * log10(self.street_m) + 7.5 * log10(building) + 20 * log10(ghz))
            - (24.37 - 3.7 * (building / station) ** 2) * log10(station)
            - (3.2 * log10(11.75 * height_m) ** 2 - 4.97)
            + (43.42 - 3.1 * log10(station)) * (log10(direct_m) - 3)
        )
        return los, np.maximum(los, nlos)

    def spreads(self, ghz: float) -> tuple[LargeScaleParameters, LargeScaleParameters, LargeScaleParameters]:
        los = LargeScaleParameters(4, 37, -7.49, 0.55, -0.5)
        nlos = LargeScaleParameters(8, 120, -7.43, 0.48, -0.5)
        return los, nlos, LargeScaleParameters(8, 120, -7.47, 0.24, 0)

    def los_shadowing_db(self, ground_m: Floats, height_m: Floats, ghz: float) -> Any:
        """Return 4 dB, or 6 dB past the breakpoint. A ramp of 10 m avoids a jump for a moving user."""
        return 4 + 2 * np.clip((ground_m - self._breakpoint_m(height_m, ghz)) / 10, 0, 1)

    def draw_heights_m(self, is_indoor: Any, rng: np.random.Generator) -> Floats:
        return np.full(len(is_indoor), STREET_HEIGHT_M)

    def draw_penetration(
        self, is_indoor: Any, n_sites: int, ghz: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draw the losses of walls, and of cars for the users who are not indoors."""
        depth_m = np.where(is_indoor, 10 * rng.random((2, 1, len(is_indoor))).min(axis=0), 0)
        wall_db = _draw_wall_db(np.zeros_like(is_indoor), ghz, rng)
        return depth_m, np.where(is_indoor, wall_db + 0.5 * depth_m, rng.normal(9, 5, len(is_indoor)))

    def _breakpoint_m(self, height_m: Floats, ghz: float) -> Floats:
        return 2 * np.pi * self.station_height_m * height_m * _inverse_wavelength(ghz)


def _inverse_wavelength(ghz: float) -> float:
    return ghz * 1e9 / SPEED_OF_LIGHT_M_S


def _street_level_los_probability(outdoor_m: Floats, decay_m: float) -> Floats:
    near = 18 / np.maximum(outdoor_m, 18)
    return near + (1 - near) * np.exp(-outdoor_m / decay_m)


def _height_correction(ground_m: Floats, height_m: Floats) -> Floats:
    """Return C(d, h) of TR 38.901, which raises the LOS probability of users above 13 m."""
    by_height = 1.25e-6 * (np.maximum(height_m - 13, 0) / 10) ** 1.5
    return np.where(ground_m > 18, by_height * ground_m**2 * ground_m * np.exp(-ground_m / 150), 0)


def _draw_wall_db(is_high_loss: Any, ghz: float, rng: np.random.Generator) -> Floats:
    """Draw the wall loss of Table 7.4.3-2, for concrete with plain glass or with coated glass."""
    concrete, glass, coated = 10 ** (-np.array([5 + 4 * ghz, 2 + 0.2 * ghz, 23 + 0.3 * ghz]) / 10)
    transmission = np.where(is_high_loss, 0.7 * coated + 0.3 * concrete, 0.3 * glass + 0.7 * concrete)
    return rng.normal(5 - 10 * log10(transmission), np.where(is_high_loss, 6.5, 4.4))
