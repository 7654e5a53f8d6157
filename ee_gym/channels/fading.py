"""Gaussian amplitudes that change from frame to frame."""

import math

import numpy as np

from ee_gym.channels.geometry import Points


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
