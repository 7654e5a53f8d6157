"""The large-scale parameters of each site and user, their change with motion, and the long-term gain."""

from typing import Any, NamedTuple

import numpy as np

from ee_gym.channels.geometry import Points
from ee_gym.channels.motion import decorrelated
from ee_gym.channels.tr38901.antenna import sector_gains_db
from ee_gym.channels.tr38901.terrains import LargeScaleParameters, Terrain
from ee_gym.support.checks import Floats

LOS_CHANGE_M = 10.0
"""Line of sight (LOS) is gained or lost gradually over this distance."""


class Paths(NamedTuple):
    """The large-scale state of the links from S sites to K users. The sectors of a site share it."""

    offset_m: Points  # (S, K) from the site to the user
    is_indoor: Any  # (K,)
    height_m: Floats  # (K,)
    depth_m: Floats  # (S or 1, K) the part of the path that is indoors
    penetration_db: Floats  # (S or 1, K) the loss of a wall or a car
    clutter_m: Floats  # (S, K) the effective environment height
    obstruction: Floats  # (S, K) a unit Gaussian; the link has LOS if it is low enough
    shadowing: Floats  # (S, K) a unit Gaussian, positive for a gain
    los: Floats  # (S, K) 0 or 1, or in between during a transition

    def of_users(self, users: Any) -> "Paths":
        return Paths._make(values[..., users] for values in self)


class Propagation(NamedTuple):
    terrain: Terrain
    ghz: float

    def draw(self, offset_m: Points, indoor_share: float, rng: np.random.Generator) -> Paths:
        n_sites, n_users = offset_m.shape
        is_indoor = rng.random(n_users) < indoor_share
        height_m = self.terrain.draw_heights_m(is_indoor, rng)
        depth_m, penetration_db = self.terrain.draw_penetration(is_indoor, n_sites, self.ghz, rng)
        clutter_m = self.terrain.draw_clutter_m(np.abs(offset_m), height_m, rng)
        obstruction, shadowing = rng.standard_normal((2, n_sites, n_users))
        los = self._has_los(np.abs(offset_m) - depth_m, height_m, obstruction).astype(float)
        return Paths(
            offset_m, is_indoor, height_m, depth_m, penetration_db, clutter_m, obstruction, shadowing, los
        )

    def moved(self, paths: Paths, offset_m: Points, distance_m: Floats, rng: np.random.Generator) -> Paths:
        """Return the paths after each user has travelled `distance_m` (K,), to `offset_m`."""
        innovation = rng.standard_normal((2, *offset_m.shape))
        obstruction = decorrelated(
            paths.obstruction, innovation[0], distance_m, self.terrain.los_decorrelation_m
        )
        has_los = self._has_los(np.abs(offset_m) - paths.depth_m, paths.height_m, obstruction)
        max_change = distance_m / LOS_CHANGE_M
        decorrelation_m = _by_state(
            paths, *(state.shadowing_decorrelation_m for state in self.terrain.spreads(self.ghz))
        )
        return paths._replace(
            offset_m=offset_m,
            obstruction=obstruction,
            shadowing=decorrelated(paths.shadowing, innovation[1], distance_m, decorrelation_m),
            los=np.minimum(np.maximum(has_los, paths.los - max_change), paths.los + max_change),
        )

    def gains_db(self, paths: Paths) -> Floats:
        """Return (3, S, K) the gain from each sector of each site, which is minus the coupling loss."""
        terrain, ground_m = self.terrain, np.abs(paths.offset_m)
        los_db, nlos_db = terrain.path_loss_db(ground_m, paths.height_m, self.ghz, paths.clutter_m)
        _, nlos, indoors = terrain.spreads(self.ghz)
        los_shadowing_db = terrain.los_shadowing_db(ground_m, paths.height_m, self.ghz)
        shadowing_db = paths.shadowing * _by_state(
            paths, los_shadowing_db, nlos.shadowing_db, indoors.shadowing_db
        )
        loss_db = nlos_db + paths.los * (los_db - nlos_db) + paths.penetration_db - shadowing_db
        height_difference_m = terrain.station_height_m - paths.height_m
        return sector_gains_db(paths.offset_m, height_difference_m, terrain.tilt_deg) - loss_db

    def draw_delay_spread_s(self, paths: Paths, rng: np.random.Generator) -> Floats:
        """Draw (S, K) the RMS delay spreads, which are correlated with the shadowing."""
        by_state = np.array(self.terrain.spreads(self.ghz)).T[..., None, None]
        state = LargeScaleParameters(*_by_state(paths, *by_state.swapaxes(0, 1)))
        independent = np.sqrt(1 - state.correlation**2) * rng.standard_normal(paths.los.shape)
        normal = state.correlation * paths.shadowing + independent
        return 10 ** (state.log_delay_s + state.log_delay_deviation * normal)

    def draw_direct_share(self, paths: Paths, rng: np.random.Generator) -> Floats:
        """Draw (S, K) the direct ray's power share under LOS, from the Rician K-factor. Indoors it is 0."""
        rice_db = rng.normal(*self.terrain.rice_db, paths.los.shape)
        return np.where(paths.is_indoor, 0, 1 / (1 + 10 ** (-rice_db / 10)))

    def _has_los(self, outdoor_m: Floats, height_m: Floats, obstruction: Floats) -> Any:
        from scipy.special import ndtr  # It is slow to import, and the paper's channel does not need it.

        return ndtr(obstruction) < self.terrain.los_probability(np.maximum(outdoor_m, 0), height_m)


def _by_state(paths: Paths, with_los: Any, without: Any, indoors: Any) -> Floats:
    return np.where(paths.is_indoor, indoors, without + paths.los * (with_los - without))
