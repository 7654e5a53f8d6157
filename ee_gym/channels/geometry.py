"""The hexagonal grid of sites. Positions are complex numbers x + iy, in units of the site distance."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled

Points = NDArray[np.complex128]

CELL_RADIUS = 3**-0.5
HEXAGON: Points = CELL_RADIUS * np.exp(1j * np.pi * (np.arange(6) / 3 + 1 / 6))
"""The corners of a cell around its site."""
BORESIGHTS: Points = np.exp(1j * np.radians([30, 150, 270]))
"""The directions of a site's three sectors, which point at alternate corners of its hexagon."""
RHOMBUS: Points = CELL_RADIUS * np.array([0, np.exp(-1j * np.pi / 3), 1, np.exp(1j * np.pi / 3)])
"""The corners of a sector that points along x from the origin."""


@dataclass(frozen=True)
class Layout:
    sites: Points
    """(M,) The site of each coordinated cell. Sectors may share a site."""
    outside_sites: Points
    """The two rings of uncoordinated sites around the cluster."""
    user_areas: Points
    """(areas, corners) The hexagons or rhombi in which users are dropped."""
    sectors: Ints | None = None
    """(M,) Each cell's index in `BORESIGHTS`, if sites have sectors."""
    site_distance_m: float = 1.0
    """The unit of all positions above."""

    @property
    def radius_m(self) -> float:
        """The radius of the circle around the users' areas."""
        return np.abs(self.user_areas).max() * self.site_distance_m

    @property
    def centres(self) -> Points:
        """(M,) The centre of each cell's area."""
        return self.sites + (0 if self.sectors is None else BORESIGHTS[self.sectors] * CELL_RADIUS / 2)

    @functools.cached_property
    def all_sites(self) -> Points:
        return np.concatenate([np.unique(self.sites), self.outside_sites])


@functools.cache
def layout(n_cells: int) -> Layout:
    """Return the most compact patch of `n_cells` sites around a site, an edge or a corner of the grid."""
    candidates = [_grid(n_cells) - centre for centre in (0, 0.5, HEXAGON[0])]
    grid = min(
        (points[_order_outwards(points)] for points in candidates),
        key=lambda points: round(float(np.sum(np.abs(points[:n_cells]) ** 2)), 9),
    )
    sites = grid[:n_cells]
    # The paper's users lie between its three sites: in the hexagon that has them as alternate corners.
    centres = np.zeros(1, complex) if n_cells == 3 else sites
    return Layout(sites, _two_rings(sites, grid), centres[:, None] + HEXAGON)


@functools.cache
def sector_layout(n_cells: int) -> Layout:
    """Return the `n_cells` sectors nearest to a corner. The first three fill the paper's hexagon."""
    grid = _grid(n_cells) - HEXAGON[0]
    grid = grid[_order_outwards(grid)]
    centres = (grid[:, None] + BORESIGHTS * CELL_RADIUS / 2).ravel()
    site, sector = np.divmod(_order_outwards(centres)[:n_cells], len(BORESIGHTS))
    areas = grid[site, None] + BORESIGHTS[sector, None] * RHOMBUS
    return Layout(grid[site], _two_rings(grid[site], grid), areas, sector)


@compiled
def spread_over(areas: Points, uniform: Floats) -> Points:
    """Return points that are uniform in `areas`, from (count, 3) numbers that are uniform in [0, 1).

    A hexagon is three rhombi, each spanned from its centre by two alternate corners.
    """
    points, is_hexagon = np.empty(len(uniform), np.complex128), areas.shape[1] == len(HEXAGON)
    for i in range(len(uniform)):
        area, third = divmod(int(uniform[i, 0] * 3 * len(areas)), 3)
        origin, one, other = areas[area, 0], areas[area, 1], areas[area, 3]
        if is_hexagon:
            origin, one, other = (origin + other) / 2, areas[area, 2 * third], areas[area, 2 * third - 2]
        points[i] = origin + uniform[i, 1] * (one - origin) + uniform[i, 2] * (other - origin)
    return points


def _grid(n_cells: int) -> Points:
    steps = np.arange(-n_cells - 3, n_cells + 4)
    return (steps[:, None] + steps * np.exp(1j * np.pi / 3)).ravel()


def _two_rings(sites: Points, grid: Points) -> Points:
    distance = np.abs(grid[:, None] - sites).min(axis=1)
    return grid[(distance > 0.5) & (distance < 2.001)]


def _order_outwards(points: Points) -> Ints:
    """Sort by distance from the origin, then by angle. Rounding breaks ties alike on every machine."""
    angle = np.round(np.angle(points) + 1e-3, 6) % (2 * np.pi)
    return np.lexsort((angle, np.round(np.abs(points), 6)))
