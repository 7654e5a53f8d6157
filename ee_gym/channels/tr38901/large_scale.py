"""What is drawn once for each site and user, how it drifts on a walk, and the mean gain that follows."""

from typing import Any, NamedTuple

import numpy as np

from ee_gym.channels.geometry import Points
from ee_gym.channels.motion import drifted
from ee_gym.channels.tr38901.antenna import sector_gains_db
from ee_gym.channels.tr38901.terrains import Spreads, Terrain
from ee_gym.support.checks import Floats

LOS_CHANGE_M = 10.0
"""Line of sight is gained or lost over this way, not at a stroke."""


class Paths(NamedTuple):
    """From S sites to K users. The sectors of a site share them."""

    offset_m: Points  # (S, K) from the site to the user
    is_indoor: Any  # (K,)
    height_m: Floats  # (K,)
    depth_m: Floats  # (S or 1, K) the part of the path that is indoors
    entry_db: Floats  # (S or 1, K) the loss of a wall or a car
    clutter_m: Floats  # (S, K) and so are the rest
    obstruction: Floats  # a unit Gaussian; the path is clear if it is low enough
    shadowing: Floats  # a unit Gaussian, as a gain
    los: Floats  # 0 or 1, or in between while it changes

    def of_users(self, users: Any) -> "Paths":
        return Paths._make(values[..., users] for values in self)


class Propagation(NamedTuple):
    terrain: Terrain
    ghz: float

    def draw(self, offset_m: Points, indoor_share: float, rng: np.random.Generator) -> Paths:
        n_sites, n_users = offset_m.shape
        is_indoor = rng.random(n_users) < indoor_share
        height_m = self.terrain.draw_heights_m(is_indoor, rng)
        depth_m, entry_db = self.terrain.draw_entry(is_indoor, n_sites, self.ghz, rng)
        clutter_m = self.terrain.draw_clutter_m(np.abs(offset_m), height_m, rng)
        obstruction, shadowing = rng.standard_normal((2, n_sites, n_users))
        los = self._is_clear(np.abs(offset_m) - depth_m, height_m, obstruction).astype(float)
        return Paths(offset_m, is_indoor, height_m, depth_m, entry_db, clutter_m, obstruction, shadowing, los)

    def moved(self, paths: Paths, offset_m: Points, way_m: Floats, rng: np.random.Generator) -> Paths:
        """After each user has gone `way_m` (K,), to `offset_m`."""
        fresh = rng.standard_normal((2, *offset_m.shape))
        obstruction = drifted(paths.obstruction, fresh[0], way_m, self.terrain.los_memory_m)
        is_clear = self._is_clear(np.abs(offset_m) - paths.depth_m, paths.height_m, obstruction)
        most = way_m / LOS_CHANGE_M
        memory_m = _by_state(paths, *(state.shadowing_memory_m for state in self.terrain.spreads(self.ghz)))
        return paths._replace(
            offset_m=offset_m,
            obstruction=obstruction,
            shadowing=drifted(paths.shadowing, fresh[1], way_m, memory_m),
            los=np.minimum(np.maximum(is_clear, paths.los - most), paths.los + most),
        )

    def gains_db(self, paths: Paths) -> Floats:
        """(3, S, K) from each sector of each site: minus the coupling loss."""
        terrain, ground_m = self.terrain, np.abs(paths.offset_m)
        los_db, nlos_db = terrain.path_loss_db(ground_m, paths.height_m, self.ghz, paths.clutter_m)
        _, nlos, indoors = terrain.spreads(self.ghz)
        in_sight_db = terrain.los_shadowing_db(ground_m, paths.height_m, self.ghz)
        shadowing_db = paths.shadowing * _by_state(
            paths, in_sight_db, nlos.shadowing_db, indoors.shadowing_db
        )
        loss_db = nlos_db + paths.los * (los_db - nlos_db) + paths.entry_db - shadowing_db
        drop_m = terrain.station_height_m - paths.height_m
        return sector_gains_db(paths.offset_m, drop_m, terrain.tilt_deg) - loss_db

    def draw_delay_spread_s(self, paths: Paths, rng: np.random.Generator) -> Floats:
        """(S, K)"""
        by_state = np.array(self.terrain.spreads(self.ghz)).T[..., None, None]
        state = Spreads(*_by_state(paths, *by_state.swapaxes(0, 1)))
        own = np.sqrt(1 - state.correlation**2) * rng.standard_normal(paths.los.shape)
        normal = state.correlation * paths.shadowing + own
        return 10 ** (state.log_delay_s + state.log_delay_deviation * normal)

    def draw_direct_share(self, paths: Paths, rng: np.random.Generator) -> Floats:
        """(S, K) K / (K + 1): the power in the direct ray while there is line of sight. None gets indoors."""
        rice_db = rng.normal(*self.terrain.rice_db, paths.los.shape)
        return ~paths.is_indoor / (1 + 10 ** (-rice_db / 10))

    def _is_clear(self, outdoor_m: Floats, height_m: Floats, obstruction: Floats) -> Any:
        from scipy.special import ndtr  # Slow to import, and the paper's channel does without it.

        return ndtr(obstruction) < self.terrain.los_probability(np.maximum(outdoor_m, 0), height_m)


def _by_state(paths: Paths, with_los: Any, without: Any, indoors: Any) -> Floats:
    return np.where(paths.is_indoor, indoors, without + paths.los * (with_los - without))
