"""Complex Gaussian fading amplitudes, and their correlation in time."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ee_gym.channels.geometry import Points
from ee_gym.support.checks import Floats


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Points:
    return rng.normal(0, math.sqrt(0.5), (*shape, 2)).view(np.complex128)[..., 0]


def gauss_markov(start: np.ndarray, correlation: float, count: int, rng: np.random.Generator) -> Points:
    """Return the `count` amplitudes that follow `start`, by h' = ρ h + sqrt(1 − ρ²) · noise."""
    amplitudes = math.sqrt(1 - correlation**2) * complex_normal(rng, (count, *start.shape))
    previous = start
    for amplitude in amplitudes:
        amplitude += correlation * previous
        previous = amplitude
    return amplitudes


def jakes_correlation(doppler_hz: ArrayLike, lag_s: float) -> Floats:
    """Return the correlation of two amplitudes `lag_s` apart under isotropic scattering (Jakes' model)."""
    from scipy.special import j0  # It is slow to import, and the paper's channel does not need it.

    return j0(2 * math.pi * lag_s * np.atleast_1d(doppler_hz))
