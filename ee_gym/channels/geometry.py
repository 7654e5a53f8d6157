"""The hexagonal grid of sites. Positions are complex numbers x + iy, in units of the site distance."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ee_gym.support.checks import Floats
from ee_gym.support.jit import compiled

Points = NDArray[np.complex128]

CELL_RADIUS = 3**-0.5
HEXAGON: Points = CELL_RADIUS * np.exp(1j * np.pi * (np.arange(6) / 3 + 1 / 6))
"""The corners of a cell around its site."""


@dataclass(frozen=True)
class Layout:
    sites: Points
    """(M,) the coordinated sites"""
    outside_sites: Points
    """the two rings of uncoordinated sites around them"""
    user_areas: Points
    """the centres of the hexagons in which users are dropped"""
    site_distance_m: float = 1.0
    """the unit of all those positions"""


@functools.cache
def layout(n_cells: int) -> Layout:
    """The most compact patch of `n_cells` sites around a site, an edge or a corner of the grid."""
    steps = np.arange(-n_cells - 3, n_cells + 4)
    grid = (steps[:, None] + steps * np.exp(1j * np.pi / 3)).ravel()
    candidates = [_outwards(grid - centre) for centre in (0, 0.5, HEXAGON[0])]
    grid = min(candidates, key=lambda points: round(float(np.sum(np.abs(points[:n_cells]) ** 2)), 9))
    sites, others = grid[:n_cells], grid[n_cells:]
    is_within_two_rings = np.abs(others[:, None] - sites).min(axis=1) < 2.001
    # The paper's users lie between its three sites: in the hexagon that has them as alternate corners.
    return Layout(sites, others[is_within_two_rings], np.zeros(1, complex) if n_cells == 3 else sites)


@compiled
def spread_over(centres: Points, uniform: Floats) -> Points:
    """Points uniform in the hexagons at `centres`, from (count, 3) numbers uniform in [0, 1).

    A hexagon is three rhombi, each spanned by two of its alternate corners.
    """
    points = np.empty(len(uniform), np.complex128)
    for i in range(len(uniform)):
        hexagon, rhombus = divmod(int(uniform[i, 0] * 3 * len(centres)), 3)
        points[i] = (
            centres[hexagon] + uniform[i, 1] * HEXAGON[2 * rhombus] + uniform[i, 2] * HEXAGON[2 * rhombus - 2]
        )
    return points


def _outwards(points: Points) -> Points:
    """Sorted by distance from the origin, then by angle; rounding keeps ties the same on every machine."""
    angle = np.round(np.angle(points) + 1e-3, 6) % (2 * np.pi)
    return points[np.lexsort((angle, np.round(np.abs(points), 6)))]
