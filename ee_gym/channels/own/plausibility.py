"""Detecting likely mistakes of units or axes in a user's gains. Medians keep single links from deciding."""

import math

import numpy as np

from ee_gym.model.problem import Problem, full_power_w
from ee_gym.support.checks import Floats, Ints

PLAUSIBLE_GAIN_DB = (-30, 85)
"""The range of a serving link's SNR at 1 W. The paper's model has 39 dB, −4 dB with 40 dBm from outside, and
73 dB with sites 200 m apart.
"""
PLAUSIBLE_SNR_DB = (-25, 75)
"""A warning needs the SNR at full power outside this range too, since gains and powers may both be scaled."""
TYPICAL_POWER_DBW = -7.0
"""A slot's default power limit, for checking gains before there is an env."""
RAW_AMPLITUDE_DB = -75
"""A link's raw amplitude, mistaken for a power, lies above this value, and its raw power lies below."""
MISPLACED_DB = 3
MAX_SAMPLED_VALUES = 2**20


def serving_gain_db(gain: Floats, serving: Ints) -> float:
    """Return the median gain of the nonzero serving links, in evenly spaced frames of (..., N, M, K)."""
    frames = gain.reshape(-1, *gain.shape[-3:])
    own = frames[:: math.ceil(gain.size / MAX_SAMPLED_VALUES)][..., serving, np.arange(len(serving))]
    return 10 * math.log10(np.median(own[own > 0])) if own.any() else -math.inf


def full_power_dbw(problem: Problem) -> float:
    return 10 * math.log10(np.median(full_power_w(problem)))


def misplaced_share(gain: Floats, serving: Ints) -> float:
    """Return the share of users with a clearly stronger station than their own. `gain` has all five axes."""
    mean = gain.mean(axis=(1, 2))
    return float(
        np.mean(mean.max(axis=1) > 10 ** (MISPLACED_DB / 10) * mean[:, serving, np.arange(len(serving))])
    )


def likely_mistake(
    gain_db: float, power_dbw: float, misplaced: float, kind: str, is_divided: bool
) -> str | None:
    """Return what is implausible and its likely cause, or None. `kind` is the kind of the source's values."""
    snr_db = gain_db + power_dbw
    finding = f"the median SNR of the serving links is {snr_db:.0f} dB at full power"
    if -math.inf < gain_db < PLAUSIBLE_GAIN_DB[0] and snr_db < PLAUSIBLE_SNR_DB[0]:
        if kind == "channel":
            cause = (
                "channel must be an amplitude, but may hold a power, which is then squared twice (kind "
                "'gain'); or noise_w is too large"
            )
        elif is_divided:
            cause = (
                "the noise may be too large, or the values over the noise already; noise_w is in W, for one "
                "subcarrier"
            )
        elif gain_db > RAW_AMPLITUDE_DB:
            cause = (
                "the values may be amplitudes in place of powers, with the noise left out (kind 'channel', "
                "and noise_w)"
            )
        else:
            cause = "the noise may be left out: gains must be divided by the noise power in W (noise_w)"
        return f"{finding}; {cause}"
    if gain_db > PLAUSIBLE_GAIN_DB[1] and snr_db > PLAUSIBLE_SNR_DB[1]:
        loss = "the values may be a loss in place of a gain (kind 'loss_db', and noise_w)"
        others = (
            "amplitudes may stand in place of powers (kind 'channel'), or the noise be applied twice or too "
            "small"
        )
        if kind == "loss_db":
            return (
                f"{finding}; the values may be a gain in place of a loss (kind 'gain_db'), or the noise too "
                f"small"
            )
        causes = [loss] if misplaced > 0.5 else [loss, others] if kind == "gain_db" else [others, loss]
        return f"{finding}; {'; or '.join(causes)}"
    if misplaced > 0.5:
        return (
            f"{misplaced:.0%} of the users are not on their strongest station; serving may be wrong, the "
            "axes of cells and users mixed up, or the values a loss in place of a gain"
        )
    return None
