"""The paper's channel: user drops, path loss, shadowing, noise and Rayleigh fading."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ee_gym.channels.fading import complex_normal, gauss_markov
from ee_gym.channels.geometry import Layout, Points, layout, spread_over
from ee_gym.channels.reports import Staleness
from ee_gym.channels.source import Drop, Source
from ee_gym.model.cluster import Cluster, watts
from ee_gym.support import limits
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled
from ee_gym.support.seeding import DropId, Stream
from ee_gym.support.settings import flag, real, setting, whole

SPEED_OF_LIGHT_M_S = 299_792_458.0
MAX_PLACEMENT_ROUNDS = 1000


@dataclass(frozen=True)
class PaperModel(Source):
    title = "the built-in channel model"

    site_distance_m: float = setting(1732.0, real(1, 1e6), "distance between sites")
    min_distance_m: float = setting(100.0, real(0, 1e6), "least distance from user to site")
    carrier_hz: float = setting(1.8e9, real(1e6, 1e13), "carrier frequency")
    reference_distance_m: float = setting(100.0, real(0.1, 1e6), "d0 of the path loss")
    path_loss_exponent: float = setting(4.0, real(1, 10), "exponent beyond d0")
    shadowing_db: float = setting(8.0, real(0, 40), "standard deviation of shadowing")
    shadowing_per_subcarrier: bool = setting(False, flag, "true: a draw for each subcarrier")
    noise_figure_db: float = setting(3.0, real(0, 100), "noise figure, F")
    noise_density_dbm_hz: float = setting(-174.0, real(-250, 0), "thermal noise density, N0")
    p_out_dbm: float | None = setting(
        None, real(-200, 100), "power of an outside station on a subcarrier; none: isolated"
    )
    doppler_hz: float | None = setting(None, real(0, 1e6), "none: frames fade independently")
    delay_frames: int = setting(0, whole(0, limits.MAX_DELAY_FRAMES), "age of the reports")
    estimation_error: float = setting(0.0, real(0, 1), "share of noise in a channel estimate")

    def open(self, cluster: Cluster, drop_id: DropId) -> "RayleighDrop":
        return RayleighDrop(self, cluster, drop_id.rng(Stream.CHANNEL))

    def check_fit(self, cluster: Cluster) -> None:
        limits.check_size(
            "the store of reports (delay_frames × a frame)", (self.delay_frames, *cluster.shape)
        )
        if self.site_distance_m < 2 * self.min_distance_m:
            raise ValueError(
                f"site_distance_m is {self.site_distance_m:g}, which leaves users no room; "
                f"it must be at least twice min_distance_m, {self.min_distance_m:g}"
            )

    def layout(self, cluster: Cluster) -> Layout:
        return dataclasses.replace(layout(cluster.n_cells), site_distance_m=self.site_distance_m)

    def long_term_shape(self, cluster: Cluster) -> tuple[int, int, int]:
        return cluster.shape if self.shadowing_per_subcarrier else super().long_term_shape(cluster)

    @property
    def has_stale_reports(self) -> bool:
        return self.delay_frames > 0 or self.estimation_error > 0

    def staleness(self, cluster: Cluster) -> Staleness | None:
        if not self.has_stale_reports:
            return None
        return Staleness(self.delay_frames, self.estimation_error, self.frame_correlation(cluster))

    def frame_correlation(self, cluster: Cluster) -> float:
        """ρ between the amplitudes of one frame and the next, by Jakes' model."""
        if self.doppler_hz is None:
            return 0.0
        from scipy.special import j0  # Slow to import, and the paper's channel does without it.

        return float(j0(2 * math.pi * self.doppler_hz * cluster.frame_s))

    def path_gain(self, distance_m: Floats) -> Floats:
        return path_gain(distance_m, self.carrier_hz, self.reference_distance_m, self.path_loss_exponent)

    def shadowing(self, cluster: Cluster, n_sites: int, n_users: int, rng: np.random.Generator) -> Floats:
        """(1 or N, sites, users) log-normal factors."""
        shape = (self.long_term_shape(cluster)[0], n_sites, n_users)
        return np.exp(rng.normal(0, self.shadowing_db * math.log(10) / 10, shape))


class RayleighDrop(Drop):
    def __init__(self, model: PaperModel, cluster: Cluster, rng: np.random.Generator) -> None:
        self._shape = cluster.shape
        self._rng = rng
        self.user_positions_m, attenuation = _place_users(model, cluster, rng)
        self.long_term_gain = attenuation / _noise_w(model, cluster, self.user_positions_m, rng)[:, None]
        self._correlation = model.frame_correlation(cluster)
        self._amplitude = None if model.doppler_hz is None else complex_normal(rng, self._shape)

    def frames(self, count: int) -> Floats:
        if self._amplitude is None:
            # Minus the log of a uniform is exponential. With 32 bits each, it is twice NumPy's speed.
            size = math.prod(self._shape)
            bits = self._rng.bit_generator.random_raw((count, (size + 1) // 2)).view(np.uint32)
            gain = _uniform(bits, size).reshape(count, *self._shape)
            np.log(gain, out=gain)
            gain *= -self.long_term_gain
            return gain
        amplitudes = gauss_markov(self._amplitude, self._correlation, count, self._rng)
        self._amplitude = amplitudes[-1].copy()
        return np.abs(amplitudes) ** 2 * self.long_term_gain


@compiled
def _uniform(bits: np.ndarray, size: int) -> Floats:
    """(rows, size) numbers strictly between 0 and 1, from rows of 32-bit words."""
    uniform = np.empty((len(bits), size))
    for row in range(len(bits)):
        for column in range(size):
            uniform[row, column] = (bits[row, column] + 0.5) / 2**32
    return uniform


@compiled
def path_gain(distance_m: Floats, carrier_hz: float, reference_m: float, exponent: float) -> Floats:
    """The free-space gain at the reference distance, a power law beyond it, and flat within it."""
    at_reference = (SPEED_OF_LIGHT_M_S / (4 * math.pi * carrier_hz * reference_m)) ** 2
    return at_reference * (reference_m / np.maximum(distance_m, reference_m)) ** exponent


def _place_users(model: PaperModel, cluster: Cluster, rng: np.random.Generator) -> tuple[Points, Floats]:
    """Draw users until every cell is full: (K,) positions in m and (1 or N, M, K) attenuations."""
    _, m, k = cluster.shape
    grid = layout(m)
    positions_m = np.full(k, np.nan, complex)
    attenuation = np.empty(model.long_term_shape(cluster))
    n_candidates = 2 * k + 16  # Enough for one round to do, nearly always.
    for _ in range(MAX_PLACEMENT_ROUNDS):
        points_m = spread_over(grid.user_areas, rng.random((n_candidates, 3))) * model.site_distance_m
        distance_m = np.abs(points_m - grid.sites[:, None] * model.site_distance_m)
        offered = model.path_gain(distance_m) * model.shadowing(cluster, m, n_candidates, rng)
        is_allowed = distance_m.min(axis=0) >= model.min_distance_m
        if _seat(points_m, offered, is_allowed, cluster.serving, positions_m, attenuation):
            return positions_m, attenuation
    raise ValueError("some cell attracts no users; raise site_distance_m or lower reference_distance_m")


@compiled
def _seat(
    points_m: Points,
    offered: Floats,
    is_allowed: Any,
    serving: Ints,
    positions_m: Points,
    attenuation: Floats,
) -> bool:
    """Let each candidate join its best site if that has a free seat. True once no seat is free."""
    for candidate, point_m in enumerate(points_m):
        best_site, best = -1, -1.0
        for m in range(offered.shape[1]):
            total = 0.0
            for n in range(len(offered)):
                total += offered[n, m, candidate]
            if total > best and is_allowed[candidate]:
                best_site, best = m, total
        for k, m in enumerate(serving):
            if m == best_site and math.isnan(positions_m[k].real):
                positions_m[k] = point_m
                for n, site in np.ndindex(offered.shape[:2]):
                    attenuation[n, site, k] = offered[n, site, candidate]
                break
    return not math.isnan(positions_m.sum().real)


def _noise_w(model: PaperModel, cluster: Cluster, positions_m: Points, rng: np.random.Generator) -> Floats:
    """(1 or N, K) thermal noise plus the long-term interference from outside the cluster."""
    thermal_w = watts(model.noise_density_dbm_hz + model.noise_figure_db) * cluster.bandwidth_hz
    sites_m = layout(cluster.n_cells).outside_sites * model.site_distance_m
    # Drawn even for an isolated cluster, so that a seed has the same fading at every p_out_dbm.
    shadowing = model.shadowing(cluster, len(sites_m), len(positions_m), rng)
    if model.p_out_dbm is None:
        return np.full((1, 1), thermal_w)
    attenuation = model.path_gain(np.abs(positions_m - sites_m[:, None])) * shadowing
    return thermal_w + watts(model.p_out_dbm) * attenuation.sum(axis=1)
