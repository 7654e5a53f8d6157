"""Paired 95% intervals over drops, and over training seeds."""

import math

import numpy as np
from scipy.special import stdtrit

from ee_gym.support.checks import Floats


def mean_interval(values: Floats) -> float | None:
    """Return the half-width of the 95% interval of the mean of `values` (drops,); None for a single drop.

    For (seeds, drops) the interval covers both: the half-widths of the seeds' means and of the drops' means
    are added in quadrature. That counts their interaction twice, and so errs on the wide side.
    """
    if values.ndim == 2:
        widths = [mean_interval(values.mean(axis=axis)) for axis in (0, 1)]
        return None if widths[0] is None else math.hypot(*(width or 0 for width in widths))
    count = len(values)
    return float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / np.sqrt(count)) if count > 1 else None


def percent(numerator: Floats, denominator: Floats) -> tuple[float | None, float | None]:
    """Return 100 × the ratio of two means over the same drops, and its half-width by the delta method."""
    if not denominator.mean() > 0:
        return None, None
    ratio = float(numerator.mean() / denominator.mean())
    return 100 * ratio, mean_interval(100 * (numerator - ratio * denominator) / denominator.mean())
