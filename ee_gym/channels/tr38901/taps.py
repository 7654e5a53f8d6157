"""Fading from a tapped delay line: TDL-C of TR 38.901, with a direct ray where there is line of sight.

A tap is a sum of sinusoids, or rays, each with a random phase and the Doppler shift of its direction. A ray's
phase rotates by its shift from frame to frame, and a tap's phase by its delay from subcarrier to subcarrier.
"""

import copy
import math

import numpy as np

from ee_gym.support.checks import Floats, Floats32
from ee_gym.support.jit import compiled, inlined

# Table 7.7.2-3. Delays are in units of the delay spread.
DELAYS, POWERS_DB = np.array([
    (0.0000, -4.4), (0.2099, -1.2), (0.2219, -3.5), (0.2329, -5.2), (0.2176, -2.5), (0.6366, 0.0),
    (0.6448, -2.2), (0.6560, -3.9), (0.6584, -7.4), (0.7935, -7.1), (0.8213, -10.7), (0.9336, -11.1),
    (1.2285, -5.1), (1.3083, -6.8), (2.1704, -8.7), (2.7105, -13.2), (4.2589, -13.9), (4.6003, -13.9),
    (5.4902, -15.8), (5.6077, -17.1), (6.3065, -16.0), (6.6374, -15.7), (7.0427, -21.6), (8.6523, -22.8),
]).T  # fmt: skip
POWERS = 10 ** (POWERS_DB / 10) / np.sum(10 ** (POWERS_DB / 10))
RAYS = 8
"""The number of rays in a tap. A subcarrier sums all rays, so it is Rayleigh to about half a percent."""
FRAMES_PER_RENORMALIZATION = 64
"""Rounding in float32 changes a rotating ray's magnitude, so it is renormalized this often."""

_AMPLITUDES = np.sqrt(POWERS / RAYS).astype(np.float32)


class Taps:
    """The fading of a set of links. Complex numbers are held as float32 (2, ...), which compiles to SIMD."""

    def __init__(
        self, spread: Floats, doppler: Floats, direct_share: Floats, rng: np.random.Generator
    ) -> None:
        """Draw the rays. Each array is (links,).

        `spread` is the delay spread times the subcarrier spacing, and `doppler` is the maximum Doppler shift
        in cycles per frame.
        """
        phase, direction = rng.random((2, RAYS, len(DELAYS), len(spread)), np.float32)
        # The directions are stratified over the half circle, so that each link's spectrum is close to Jakes'.
        direction += np.arange(RAYS, dtype=np.float32)[:, None, None]
        shift = np.cos(direction * np.float32(np.pi / RAYS)) * doppler.astype(np.float32)
        self._rays, self._ray_rotations = (_phasors(cycles.reshape(RAYS, -1)) for cycles in (phase, shift))
        # A direct ray at delay 0 would narrow the spread, so the other delays stretch to make up for it.
        scattered = 1 - direct_share
        narrowed = np.sqrt(scattered * (POWERS @ DELAYS**2) - (scattered * (POWERS @ DELAYS)) ** 2)
        self._tap_rotations = _phasors(np.outer(DELAYS, -spread / narrowed))
        self._direct_cycles, self._frame = rng.random(len(spread)), 0

    def reversed(self) -> "Taps":
        """Return a copy in which time runs backwards."""
        other = copy.deepcopy(self)
        other._ray_rotations[1] *= -1
        return other

    def gains(self, n_subcarriers: int, mean: Floats, direct_share: Floats, direct_shift: Floats) -> Floats:
        """Return (count, N, links) the next frames. Each array is (count, links); shifts are per frame."""
        gain = np.empty((len(mean), n_subcarriers, mean.shape[1]))
        state = self._rays, self._ray_rotations, self._tap_rotations, self._direct_cycles, self._frame
        _fade(*state, mean, direct_share, direct_shift, gain)
        self._frame += len(gain)
        return gain


def _phasors(cycles: np.ndarray) -> Floats32:
    angle, phasors = (
        np.float32(2 * np.pi) * cycles.astype(np.float32),
        np.empty((2, *cycles.shape), np.float32),
    )
    np.cos(angle, out=phasors[0])
    np.sin(angle, out=phasors[1])
    return phasors


@compiled
def _fade(
    rays: Floats32,
    ray_rotations: Floats32,
    tap_rotations: Floats32,
    direct_cycles: Floats,
    first_frame: int,
    mean: Floats,
    direct_share: Floats,
    direct_shift: Floats,
    gain: Floats,
) -> None:
    n_frames, n_subcarriers, n_links = gain.shape
    taps, response = np.empty((2, rays.shape[2]), np.float32), np.empty((2, n_links), np.float32)
    by_tap, direct, scattered = taps.reshape(tap_rotations.shape), np.empty((2, n_links)), np.empty(n_links)
    for f in range(n_frames):
        _sum_and_rotate(rays, ray_rotations, taps)
        if (first_frame + f) % FRAMES_PER_RENORMALIZATION == FRAMES_PER_RENORMALIZATION - 1:
            _renormalize(rays)
        for part in range(2):
            for tap in range(len(_AMPLITUDES)):
                for link in range(n_links):
                    by_tap[part, tap, link] *= _AMPLITUDES[tap]
        for link in range(n_links):
            amplitude = math.sqrt(mean[f, link] * direct_share[f, link])
            angle = 2 * math.pi * direct_cycles[link]
            direct[0, link], direct[1, link] = amplitude * math.cos(angle), amplitude * math.sin(angle)
            direct_cycles[link] = (direct_cycles[link] + direct_shift[f, link]) % 1
            scattered[link] = math.sqrt(mean[f, link] * (1 - direct_share[f, link]))
        for n in range(n_subcarriers):
            _sum_and_rotate(by_tap, tap_rotations, response)
            for link in range(n_links):
                real = direct[0, link] + scattered[link] * response[0, link]
                imaginary = direct[1, link] + scattered[link] * response[1, link]
                gain[f, n, link] = real * real + imaginary * imaginary


@inlined
def _sum_and_rotate(phasors: Floats32, rotations: Floats32, total: Floats32) -> None:
    """Sum `phasors` (2, rows, columns) over the rows into `total`, then multiply them by `rotations`."""
    for column in range(total.shape[1]):
        total[0, column] = total[1, column] = 0
    for row in range(phasors.shape[1]):
        real, imaginary, cosine, sine = phasors[0, row], phasors[1, row], rotations[0, row], rotations[1, row]
        total_real, total_imaginary = total[0], total[1]
        for column in range(len(real)):
            x, y, c, s = real[column], imaginary[column], cosine[column], sine[column]
            real[column], imaginary[column] = x * c - y * s, x * s + y * c
            total_real[column] += x
            total_imaginary[column] += y


@inlined
def _renormalize(rays: Floats32) -> None:
    for row in range(rays.shape[1]):
        for column in range(rays.shape[2]):
            x, y = rays[0, row, column], rays[1, row, column]
            scale = np.float32(1) / np.sqrt(x * x + y * y)
            rays[0, row, column], rays[1, row, column] = x * scale, y * scale
