"""The paper's channel: user drops, path loss, shadowing, noise and Rayleigh fading."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ee_gym.channels.built_in import MAX_PLACEMENT_ROUNDS, SPEED_OF_LIGHT_M_S, BuiltInModel, associate_users
from ee_gym.channels.fading import complex_normal, gauss_markov, jakes_correlation
from ee_gym.channels.geometry import Layout, Points, layout, spread_over
from ee_gym.channels.motion import SegmentInterpolator, decorrelated
from ee_gym.channels.source import Drop
from ee_gym.model.cluster import Cluster, watts
from ee_gym.support.checks import Floats
from ee_gym.support.jit import compiled
from ee_gym.support.seeding import DropId, Stream
from ee_gym.support.settings import flag, real, setting

SHADOWING_DECORRELATION_M = 50.0
"""The paper's users do not move. Moving users get 3GPP's decorrelation distance for urban macro cells."""


@dataclass(frozen=True)
class PaperModel(BuiltInModel):
    title = "the built-in channel model"

    reference_distance_m: float = setting(100.0, real(0.1, 1e6), "distance d0 of the paper's path loss")
    path_loss_exponent: float = setting(4.0, real(1, 10), "path loss exponent beyond d0")
    shadowing_db: float = setting(8.0, real(0, 40), "standard deviation of the paper's shadowing")
    shadowing_per_subcarrier: bool = setting(False, flag, "true: each subcarrier has its own shadowing")

    def open(self, cluster: Cluster, drop_id: DropId) -> "RayleighDrop":
        return RayleighDrop(self, cluster, drop_id)

    def unit_layout(self, n_cells: int) -> Layout:
        return layout(n_cells)

    def long_term_shape(self, cluster: Cluster) -> tuple[int, int, int]:
        return cluster.shape if self.shadowing_per_subcarrier else super().long_term_shape(cluster)

    def frame_correlation(self, cluster: Cluster) -> float:
        """Return the correlation ρ between the amplitudes of consecutive frames."""
        return 0.0 if self.doppler_hz is None else jakes_correlation(self.doppler_hz, cluster.frame_s).item()

    def delayed_correlation(self, cluster: Cluster) -> Floats:
        return np.array([self.frame_correlation(cluster) ** self.delay_frames])

    def path_gain(self, distance_m: Floats) -> Floats:
        return path_gain(distance_m, self.carrier_hz, self.reference_distance_m, self.path_loss_exponent)

    def shadowing(self, cluster: Cluster, n_sites: int, n_users: int, rng: np.random.Generator) -> Floats:
        """Draw (1 or N, sites, users) the natural logarithms of the log-normal shadowing factors."""
        shape = (self.long_term_shape(cluster)[0], n_sites, n_users)
        return rng.normal(0, self.shadowing_db * math.log(10) / 10, shape)


class RayleighDrop(Drop):
    def __init__(self, model: PaperModel, cluster: Cluster, drop_id: DropId) -> None:
        self._model, self._cluster, self._shape = model, cluster, cluster.shape
        self._rng = rng = drop_id.rng(Stream.CHANNEL)
        self.user_positions_m, shadowing = _place_users(model, cluster, rng)
        # Drawn even for an isolated cluster, so that a seed has the same fading at every p_out_dbm.
        grid = layout(cluster.n_cells)
        outside = model.shadowing(cluster, len(grid.outside_sites), self._shape[2], rng)
        self._sites_m, self._shadowing = grid.sites[:, None] * model.site_distance_m, shadowing
        if model.p_out_dbm is not None:
            self._sites_m = np.append(grid.sites, grid.outside_sites)[:, None] * model.site_distance_m
            self._shadowing = np.concatenate([shadowing, outside], axis=1)
        self.long_term_gain = self._first_long_term = self._long_term_at(self.user_positions_m)
        self._minus_long_term = np.full(self._shape, -self.long_term_gain)
        self._correlation = model.frame_correlation(cluster)
        self._amplitude = None if model.doppler_hz is None else complex_normal(rng, self._shape)
        if model.speed_mps:
            self._motion_rng = drop_id.rng(Stream.MOTION)
            self.trajectories = model.trajectories(cluster, self.user_positions_m, self._motion_rng)
            self._interpolator = SegmentInterpolator(self.trajectories, self.long_term_gain)

    def frames(self, count: int) -> Floats:
        if self.trajectories:
            self.long_term_gain = self._interpolator.read(count, self._after_segment)
        if self._amplitude is None:
            # Minus the log of a uniform is exponential. With 32 bits each, it is twice NumPy's speed.
            size = math.prod(self._shape)
            bits = self._rng.bit_generator.random_raw((count, (size + 1) // 2)).view(np.uint32)
            gain = _uniform(bits, size).reshape(count, *self._shape)
            np.log(gain, out=gain)
            # Multiplying by a full (N, M, K) array is much faster than broadcasting a smaller array.
            gain *= -self.long_term_gain if self.trajectories else self._minus_long_term
            return gain
        amplitudes = gauss_markov(self._amplitude, self._correlation, count, self._rng)
        self._amplitude = amplitudes[-1].copy()
        return np.abs(amplitudes) ** 2 * self.long_term_gain

    def frames_before(self, first: Floats, rng: np.random.Generator) -> Floats:
        """Draw the earlier frames backwards, which is valid since the fading is time-reversible."""
        start = np.sqrt(first / self._first_long_term)
        backwards = gauss_markov(start, self._correlation, self._model.delay_frames, rng)
        return np.abs(backwards[::-1]) ** 2 * self._first_long_term

    def _long_term_at(self, positions_m: Points) -> Floats:
        """Return the long-term gains over the thermal noise plus the mean interference from outside."""
        model, n_cells = self._model, self._shape[1]
        attenuation = model.path_gain(np.abs(positions_m - self._sites_m)) * np.exp(self._shadowing)
        noise_w: Any = model.thermal_noise_w(self._cluster)
        if model.p_out_dbm is not None:
            noise_w += watts(model.p_out_dbm) * attenuation[:, n_cells:].sum(axis=1, keepdims=True)
        return attenuation[:, :n_cells] / noise_w

    def _after_segment(self, frame: int) -> Floats:
        assert self.trajectories
        _, n_cells, n_users = self._shape
        innovation = self._model.shadowing(
            self._cluster, len(layout(n_cells).all_sites), n_users, self._motion_rng
        )
        innovation = innovation[:, : len(self._sites_m)]
        self._shadowing = decorrelated(
            self._shadowing, innovation, self.trajectories.segment_m, SHADOWING_DECORRELATION_M
        )
        return self._long_term_at(self.trajectories.positions_m(frame))


@compiled
def _uniform(bits: np.ndarray, size: int) -> Floats:
    """Return (rows, size) numbers strictly between 0 and 1, from rows of 32-bit words."""
    uniform = np.empty((len(bits), size))
    for row in range(len(bits)):
        for column in range(size):
            uniform[row, column] = (bits[row, column] + 0.5) / 2**32
    return uniform


@compiled
def path_gain(distance_m: Floats, carrier_hz: float, reference_m: float, exponent: float) -> Floats:
    """Return the free-space gain at the reference distance, with a power law beyond it and flat within it."""
    at_reference = (SPEED_OF_LIGHT_M_S / (4 * math.pi * carrier_hz * reference_m)) ** 2
    return at_reference * (reference_m / np.maximum(distance_m, reference_m)) ** exponent


def _place_users(model: PaperModel, cluster: Cluster, rng: np.random.Generator) -> tuple[Points, Floats]:
    """Draw users until every cell is full. Return their positions (K,) and shadowing (1 or N, M, K)."""
    _, m, k = cluster.shape
    if (given_m := model.given_positions_m()) is not None:
        return given_m, model.shadowing(cluster, m, k, rng)
    grid = layout(m)
    positions_m, shadowing = np.empty(k, complex), np.empty(model.long_term_shape(cluster))
    is_free = np.ones(k, bool)
    n_candidates = 2 * k + 16  # One round is then nearly always enough.
    for _ in range(MAX_PLACEMENT_ROUNDS):
        points_m = spread_over(grid.user_areas, rng.random((n_candidates, 3))) * model.site_distance_m
        distance_m = np.abs(points_m - grid.sites[:, None] * model.site_distance_m)
        candidate_shadowing = model.shadowing(cluster, m, n_candidates, rng)
        best_site = (model.path_gain(distance_m) * np.exp(candidate_shadowing).sum(axis=0)).argmax(axis=0)
        best_site[distance_m.min(axis=0) < model.min_distance_m] = -1
        users, candidates = associate_users(best_site, cluster.serving, is_free)
        positions_m[users], shadowing[..., users] = points_m[candidates], candidate_shadowing[..., candidates]
        if not is_free.any():
            return positions_m, shadowing
    raise ValueError("some cell attracts no users; raise site_distance_m or lower reference_distance_m")
