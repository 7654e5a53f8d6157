"""Telling from the gains that a conversion has slipped. Medians judge, so that no one link decides."""

import math

import numpy as np

from ee_gym.model.problem import Problem, full_power_w
from ee_gym.support.checks import Floats, Ints

USUAL_GAIN_DB = (-30, 85)
"""Of a serving link, for 1 W. The paper's has 39 dB; with 40 dBm from outside, −4; at 200 m, 73."""
USUAL_SNR_DB = (-25, 75)
"""Gains are doubted only if the SNR at full power is outside this too: both may be scaled on purpose."""
USUAL_POWER_DBW = -7.0
"""Of a slot by default, for gains that are judged before there is an env."""
RAW_AMPLITUDE_DB = -75
"""A path's amplitude, taken for a power, lies above this, and its power below."""
MISPLACED_DB = 3
MOST_VALUES = 2**20


def serving_gain_db(gain: Floats, serving: Ints) -> float:
    """The median over the serving links that exist, in evenly spaced frames of `gain` (..., N, M, K)."""
    frames = gain.reshape(-1, *gain.shape[-3:])
    own = frames[:: math.ceil(gain.size / MOST_VALUES)][..., serving, np.arange(len(serving))]
    return 10 * math.log10(np.median(own[own > 0])) if own.any() else -math.inf


def full_power_dbw(network: Problem) -> float:
    return 10 * math.log10(np.median(full_power_w(network)))


def misplaced_share(gain: Floats, serving: Ints) -> float:
    """The share of users, in `gain` (drops, frames, N, M, K), with a clearly stronger station."""
    mean = gain.mean(axis=(1, 2))
    return float(
        np.mean(mean.max(axis=1) > 10 ** (MISPLACED_DB / 10) * mean[:, serving, np.arange(len(serving))])
    )


def likely_slip(
    gain_db: float, power_dbw: float, misplaced: float, kind: str, is_divided: bool
) -> str | None:
    """What is implausible and its likely cause, given the `kind` of the values as they came."""
    snr_db = gain_db + power_dbw
    finding = f"the median SNR of the serving links is {snr_db:.0f} dB at full power"
    if -math.inf < gain_db < USUAL_GAIN_DB[0] and snr_db < USUAL_SNR_DB[0]:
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
    if gain_db > USUAL_GAIN_DB[1] and snr_db > USUAL_SNR_DB[1]:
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
