"""The paper's channel: user drops, path loss, shadowing, noise and Rayleigh fading."""

import math
from typing import Any

import numpy as np

from ee_gym.checks import Floats, Ints
from ee_gym.geometry import Points, layout, spread_over
from ee_gym.jit import compiled
from ee_gym.scenario import Scenario, watts

SPEED_OF_LIGHT_M_S = 299_792_458.0
MAX_PLACEMENT_ROUNDS = 1000


class RayleighDrop:
    """One placement of the users, and the endless run of frames that they see.

    Attributes:
        user_positions_m: (K,) complex.
        long_term_gain: (1 or N, M, K) the mean of the gain over the fading, in 1/W.
    """

    def __init__(self, scenario: Scenario, rng: np.random.Generator) -> None:
        self._shape = scenario.shape
        self._rng = rng
        self.user_positions_m, attenuation = _place_users(scenario, rng)
        self.long_term_gain = attenuation / _noise_w(scenario, self.user_positions_m, rng)[:, None]
        self._correlation = frame_correlation(scenario)
        self._amplitude = None if scenario.doppler_hz is None else complex_normal(rng, self._shape)

    def frames(self, count: int) -> Floats:
        """(count, N, M, K) the next frames' gains. The run does not depend on how it is cut up."""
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


def frame_correlation(scenario: Scenario) -> float:
    """ρ between the amplitudes of one frame and the next, by Jakes' model."""
    if scenario.doppler_hz is None:
        return 0.0
    from scipy.special import j0  # Slow to import, and the paper's channel does without it.

    return float(j0(2 * math.pi * scenario.doppler_hz * scenario.frame_s))


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Points:
    return rng.normal(0, math.sqrt(0.5), (*shape, 2)).view(np.complex128)[..., 0]


def gauss_markov(start: np.ndarray, correlation: float, count: int, rng: np.random.Generator) -> Points:
    """The `count` amplitudes that follow `start`: h' = ρ h + sqrt(1 − ρ²) · noise."""
    amplitudes = math.sqrt(1 - correlation**2) * complex_normal(rng, (count, *start.shape))
    previous = start
    for amplitude in amplitudes:
        amplitude += correlation * previous
        previous = amplitude
    return amplitudes


@compiled
def path_gain(distance_m: Floats, carrier_hz: float, reference_m: float, exponent: float) -> Floats:
    """The free-space gain at the reference distance, a power law beyond it, and flat within it."""
    at_reference = (SPEED_OF_LIGHT_M_S / (4 * math.pi * carrier_hz * reference_m)) ** 2
    return at_reference * (reference_m / np.maximum(distance_m, reference_m)) ** exponent


def _path_loss(scenario: Scenario) -> tuple[float, float, float]:
    return scenario.carrier_hz, scenario.reference_distance_m, scenario.path_loss_exponent


def _shadowing(scenario: Scenario, n_sites: int, n_users: int, rng: np.random.Generator) -> Floats:
    """(1 or N, sites, users) log-normal factors."""
    n_draws = scenario.n_subcarriers if scenario.shadowing_per_subcarrier else 1
    return np.exp(rng.normal(0, scenario.shadowing_db * math.log(10) / 10, (n_draws, n_sites, n_users)))


def _place_users(scenario: Scenario, rng: np.random.Generator) -> tuple[Points, Floats]:
    """Draw users until every cell is full: (K,) positions in m and (1 or N, M, K) attenuations."""
    n, m, k = scenario.shape
    grid = layout(m)
    positions_m = np.full(k, np.nan, complex)
    attenuation = np.empty((n if scenario.shadowing_per_subcarrier else 1, m, k))
    n_candidates = 2 * k + 16  # Enough for one round to do, nearly always.
    for _ in range(MAX_PLACEMENT_ROUNDS):
        points_m = spread_over(grid.user_areas, rng.random((n_candidates, 3))) * scenario.site_distance_m
        distance_m = np.abs(points_m - grid.sites[:, None] * scenario.site_distance_m)
        offered = path_gain(distance_m, *_path_loss(scenario)) * _shadowing(scenario, m, n_candidates, rng)
        is_allowed = distance_m.min(axis=0) >= scenario.min_distance_m
        if _seat(points_m, offered, is_allowed, scenario.serving, positions_m, attenuation):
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


def _noise_w(scenario: Scenario, positions_m: Points, rng: np.random.Generator) -> Floats:
    """(1 or N, K) thermal noise plus the long-term interference from outside the cluster."""
    thermal_w = watts(scenario.noise_density_dbm_hz + scenario.noise_figure_db) * scenario.bandwidth_hz
    sites = layout(scenario.n_cells).outside_sites
    # Drawn even for an isolated cluster, so that a seed has the same fading at every p_out_dbm.
    shadowing = _shadowing(scenario, len(sites), len(positions_m), rng)
    if scenario.p_out_dbm is None:
        return np.full((1, 1), thermal_w)
    distance_m = np.abs(positions_m - sites[:, None] * scenario.site_distance_m)
    return thermal_w + watts(scenario.p_out_dbm) * (
        path_gain(distance_m, *_path_loss(scenario)) * shadowing
    ).sum(axis=1)
