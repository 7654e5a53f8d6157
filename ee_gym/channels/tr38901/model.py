"""The UMa, UMi and RMa channel models: user placement among sectors, long-term gains, and fading."""

import functools
import warnings
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ee_gym.channels.built_in import (
    MAX_PLACEMENT_ROUNDS,
    SPEED_OF_LIGHT_M_S,
    BuiltInModel,
    associate_users,
    with_default,
)
from ee_gym.channels.fading import jakes_correlation
from ee_gym.channels.geometry import Layout, Points, sector_layout, spread_over
from ee_gym.channels.motion import SegmentInterpolator, Trajectories
from ee_gym.channels.source import Drop
from ee_gym.channels.tr38901.large_scale import Paths, Propagation
from ee_gym.channels.tr38901.taps import DELAYS, RAYS, Taps
from ee_gym.channels.tr38901.terrains import RuralMacro, Terrain, UrbanMacro, UrbanMicro
from ee_gym.model.cluster import Cluster, watts
from ee_gym.support import checks
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.seeding import DropId, Stream
from ee_gym.support.settings import real, setting

LOWEST_CARRIER_HZ = 0.5e9
LONG_TERM_GAIN, DIRECT_SHARE, DIRECT_DOPPLER = range(3)
"""The rows of a drop's large-scale values."""


@dataclass(frozen=True)
class SectorModel(BuiltInModel):
    title, fades_with_speed = "3GPP's channel models", True
    terrain: ClassVar[Terrain]
    default_indoor_share: ClassVar[float] = 0.8

    min_distance_m: float = with_default("min_distance_m", 35.0)
    carrier_hz: float = with_default("carrier_hz", 3.5e9)
    noise_figure_db: float = with_default("noise_figure_db", 9.0)
    indoor_share: float | None = setting(
        None, real(0, 1), "share of users indoors, in 3GPP's models; none: as in TR 38.901"
    )

    def open(self, cluster: Cluster, drop_id: DropId) -> "SectorDrop":
        return SectorDrop(self, cluster, drop_id)

    def unit_layout(self, n_cells: int) -> Layout:
        return sector_layout(n_cells)

    def check_fit(self, cluster: Cluster) -> None:
        super().check_fit(cluster)
        name = f"carrier_hz of {self.channel_model}"
        checks.number(name, self.carrier_hz, LOWEST_CARRIER_HZ, self.terrain.highest_ghz * 1e9)

    def warn_if_implausible(self, cluster: Cluster) -> None:
        super().warn_if_implausible(cluster)
        if self.doppler_hz is not None and np.any(self.speed_mps):
            warnings.warn(
                f"doppler_hz is {self.doppler_hz:g}, so speed_mps moves the users but does not set their "
                "fading; for that, set doppler_hz to None",
                stacklevel=4,
            )

    def held_shape(self, cluster: Cluster) -> tuple[int, ...]:
        return max(cluster.n_subcarriers, 2 * RAYS * len(DELAYS)), *cluster.shape[1:]

    @property
    def propagation(self) -> Propagation:
        return Propagation(self.terrain, self.carrier_hz / 1e9)

    @property
    def largest_shift_hz(self) -> Floats:
        """(1 or K,) Each user's maximum Doppler shift."""
        by_speed = np.atleast_1d(self.speed_mps) * self.carrier_hz / SPEED_OF_LIGHT_M_S
        return by_speed if self.doppler_hz is None else np.array([self.doppler_hz])

    def delayed_correlation(self, cluster: Cluster) -> Floats:
        return jakes_correlation(self.largest_shift_hz, self.delay_frames * cluster.frame_s)

    def draw_paths(self, sites_m: Points, positions_m: Points, rng: np.random.Generator) -> Paths:
        share = self.default_indoor_share if self.indoor_share is None else self.indoor_share
        return self.propagation.draw(positions_m - sites_m[:, None], share, rng)


@dataclass(frozen=True)
class Uma(SectorModel):
    terrain = UrbanMacro()

    channel_model: str = with_default("channel_model", "uma")
    site_distance_m: float = with_default("site_distance_m", 500.0)


@dataclass(frozen=True)
class Umi(SectorModel):
    terrain = UrbanMicro()

    channel_model: str = with_default("channel_model", "umi")
    site_distance_m: float = with_default("site_distance_m", 200.0)
    min_distance_m: float = with_default("min_distance_m", 10.0)


@dataclass(frozen=True)
class Rma(SectorModel):
    terrain, default_indoor_share = RuralMacro(), 0.5

    channel_model: str = with_default("channel_model", "rma")
    site_distance_m: float = with_default("site_distance_m", 5000.0)


class SectorDrop(Drop):
    trajectories: Trajectories

    def __init__(self, model: SectorModel, cluster: Cluster, drop_id: DropId) -> None:
        rng, self._motion_rng = drop_id.rng(Stream.CHANNEL), drop_id.rng(Stream.MOTION)
        self._model, self._cluster = model, cluster
        self._sites_m = sector_layout(cluster.n_cells).all_sites * model.site_distance_m
        self._site, self._cell_of = _cells(cluster.n_cells)
        self._paths = paths = self._place_users(rng)
        given_m = model.given_positions_m()
        self.user_positions_m = paths.offset_m[0] + self._sites_m[0] if given_m is None else given_m
        self.trajectories = model.trajectories(cluster, self.user_positions_m, self._motion_rng)
        self._doppler = np.full(cluster.shape[1:], model.largest_shift_hz * cluster.frame_s)
        self._direct_share = model.propagation.draw_direct_share(paths, rng)
        first = self._large_scale(0)
        self._interpolator = SegmentInterpolator(self.trajectories, first)
        self.long_term_gain = first[LONG_TERM_GAIN].reshape(1, *cluster.shape[1:])
        spread_s = model.propagation.draw_delay_spread_s(paths, rng)[self._site]
        self._taps = Taps(
            spread_s.ravel() * cluster.bandwidth_hz, self._doppler.ravel(), first[DIRECT_SHARE], rng
        )
        self._before = np.empty((0, *cluster.shape))
        if model.delay_frames:  # Time runs backwards if every Doppler shift changes its sign.
            backwards = np.tile(first * [[1], [1], [-1]], (model.delay_frames + 1, 1, 1))
            self._before = self._faded(self._taps.reversed(), backwards)[:0:-1]

    def frames(self, count: int) -> Floats:
        large_scale = self._interpolator.read(count, self._after_segment)
        self.long_term_gain = large_scale[:, LONG_TERM_GAIN].reshape(count, 1, *self._cluster.shape[1:])
        return self._faded(self._taps, large_scale)

    def frames_before(self, first: Floats, rng: np.random.Generator) -> Floats:
        return self._before

    def _faded(self, taps: Taps, large_scale: Floats) -> Floats:
        gain = taps.gains(self._cluster.n_subcarriers, *np.ascontiguousarray(large_scale.swapaxes(0, 1)))
        return gain.reshape(len(large_scale), *self._cluster.shape)

    def _large_scale(self, frame: int) -> Floats:
        """Return (3, M · K) each link's long-term gain, and its direct ray's share and Doppler shift."""
        model, paths, site = self._model, self._paths, self._site
        gain = np.exp(model.propagation.gains_db(paths).reshape(len(self._cell_of), -1) * (np.log(10) / 10))
        noise_w = model.thermal_noise_w(self._cluster)
        if model.p_out_dbm is not None:
            noise_w += watts(model.p_out_dbm) * gain[self._cell_of < 0].sum(axis=0)
        own = gain[np.argsort(self._cell_of)[-len(site) :]]
        towards_site = np.cos(np.angle(-paths.offset_m[site] / self.trajectories.headings(frame)))
        direct_share = (self._direct_share * paths.los)[site]
        return np.array([own / noise_w, direct_share, self._doppler * towards_site]).reshape(3, -1)

    def _after_segment(self, frame: int) -> Floats:
        offset_m = self.trajectories.positions_m(frame) - self._sites_m[:, None]
        self._paths = self._model.propagation.moved(
            self._paths, offset_m, self.trajectories.segment_m, self._motion_rng
        )
        return self._large_scale(frame)

    def _place_users(self, rng: np.random.Generator) -> Paths:
        """Draw users until every cell is full. Each associates with the network's strongest sector."""
        model, serving = self._model, self._cluster.serving
        if (given_m := model.given_positions_m()) is not None:
            return model.draw_paths(self._sites_m, given_m, rng)
        areas_m = sector_layout(self._cluster.n_cells).user_areas * model.site_distance_m
        is_free, admitted_paths, user_indices = np.ones(len(serving), bool), [], []
        for _ in range(MAX_PLACEMENT_ROUNDS):
            points_m = spread_over(areas_m, rng.random((2 * is_free.sum() + 12, 3)))
            paths = model.draw_paths(self._sites_m, points_m, rng)
            wanted = self._cell_of[
                model.propagation.gains_db(paths).reshape(-1, len(points_m)).argmax(axis=0)
            ]
            wanted[np.abs(paths.offset_m).min(axis=0) < model.min_distance_m] = -1
            filled, candidates = associate_users(wanted, serving, is_free)
            admitted_paths.append(paths.of_users(candidates))
            user_indices.append(filled)
            if not is_free.any():
                joined = Paths._make(
                    np.concatenate(parts, axis=-1) for parts in zip(*admitted_paths, strict=True)
                )
                return joined.of_users(np.argsort(np.concatenate(user_indices)))
        raise ValueError("some sector attracts no users; raise site_distance_m, or give user_positions_m")


@functools.cache
def _cells(n_cells: int) -> tuple[Ints, Ints]:
    """Return (M,) each cell's index among all sites, and (3 · sites,) each sector's cell or −1."""
    grid = sector_layout(n_cells)
    site, cell_of = np.unique(grid.sites, return_inverse=True)[1], np.full((3, len(grid.all_sites)), -1)
    cell_of[grid.sectors, site] = np.arange(n_cells)
    return site, cell_of.ravel()
