"""One frame's allocation problem, or a batch of them."""

import copy
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ee_gym.model.rate_table import rows_of
from ee_gym.support import checks
from ee_gym.support.checks import Floats, Ints

OBJECTIVES = ("gee", "sum_ee", "prod_ee", "sum_rate")
CONSTRAINTS = ("per_subcarrier", "per_bs")

BANDWIDTH_HZ = 180e3
AMPLIFIER_FACTOR = 3.8
STATIC_POWER_W = (0.25, 0.5, 0.75)

# Within these bounds no product of the model's quantities leaves the range of a float64.
TINY, HUGE, MAX_GAIN = 1e-30, 1e30, 1e100


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """The channels and constants of one frame, or of a batch of frames. It is immutable.

    There are N subcarriers, M base stations and K users. A slot is one subcarrier of one station, and it
    consumes θ + γ p watts when it radiates p. Each argument becomes an attribute of the same name, with
    arrays read-only and broadcast to their full shape.

    Args:
        gain: (..., N, M, K) The channel gain over the user's noise power in 1/W, the paper's G. Leading axes
            are a batch of frames.
        serving: (K,) Each user's base station, counted from 0. No cell may be empty.
        p_max_w: A station's power budget in W, one number or (M,). Under "per_subcarrier" each slot gets 1/N
            of it, and (N, M) gives each slot's limit directly.
        constraint: "per_subcarrier" limits each slot, and "per_bs" the sum over a station's slots.
        static_power_w: A slot's static (circuit) power θ in W, broadcast to (N, M). By default the stations
            have 0.25, 0.5 and 0.75 W, repeating.
        amplifier_factor: The inverse γ ≥ 1 of the amplifier's efficiency, broadcast to (N, M).
        bandwidth_hz: The bandwidth B of one subcarrier.
        weights: The weights w ≥ 0 of Sum-EE and Prod-EE, broadcast to (N, K). By default all are 1/(MN).
        rate_table: None for Shannon's rate, "cqi" for LTE's and NR's 15 levels up to 64-QAM, or up to 1,024
            rising rows of (SINR in dB, bit/s/Hz), as numbers or the path of a text table. A slot carries the
            efficiency of the highest row that it reaches, and nothing below the first. The attribute is None
            or the rows (L, 2).

    Example:
        >>> import ee_gym
        >>> problem = ee_gym.Problem(gain=[[[900, 20], [10, 700]]], serving=[0, 1], p_max_w=0.1)
        >>> problem.limit_w
        array([[0.1, 0.1]])
        >>> problem.with_gain([problem.gain, 2 * problem.gain])
        Problem(gain shaped (2, 1, 2, 2), constraint='per_subcarrier')
    """

    gain: Floats
    serving: Ints
    p_max_w: Floats
    constraint: str
    static_power_w: Floats
    amplifier_factor: Floats
    bandwidth_hz: float
    weights: Floats
    rate_table: Floats | None = None

    def __init__(
        self,
        *,
        gain: ArrayLike,
        serving: ArrayLike,
        p_max_w: ArrayLike,
        constraint: str = CONSTRAINTS[0],
        static_power_w: ArrayLike | None = None,
        amplifier_factor: ArrayLike = AMPLIFIER_FACTOR,
        bandwidth_hz: float = BANDWIDTH_HZ,
        weights: ArrayLike | None = None,
        rate_table: ArrayLike | os.PathLike | None = None,
    ) -> None:
        gain = check_gain(gain)
        n, m, k = gain.shape[-3:]
        constraint = checks.choice("constraint", constraint, CONSTRAINTS)
        static_power_w = np.resize(STATIC_POWER_W, m) if static_power_w is None else static_power_w
        weights = checks.array("weights", 1 / (m * n) if weights is None else weights, 0, HUGE)
        if not weights.any():
            raise ValueError("weights are all zero; at least one must be positive")
        self._freeze(
            gain=gain,
            serving=check_serving(serving, m, k),
            p_max_w=_check_p_max(p_max_w, constraint, n, m),
            constraint=constraint,
            static_power_w=_per_slot("static_power_w", static_power_w, TINY, n, m),
            amplifier_factor=_per_slot("amplifier_factor", amplifier_factor, 1, n, m),
            bandwidth_hz=checks.number("bandwidth_hz", bandwidth_hz, TINY, HUGE),
            weights=checks.broadcast("weights", weights, (n, k), "(subcarriers, users)"),
            rate_table=None if rate_table is None else rows_of(rate_table),
        )

    def with_gain(self, gain: ArrayLike) -> "Problem":
        """Put the same network on other frames.

        Args:
            gain: (..., N, M, K) The new gains over the noise in 1/W, with any batch axes.

        Returns:
            A problem with these gains and the same constants.
        """
        gain = check_gain(gain)
        if gain.shape[-3:] != self.gain.shape[-3:]:
            raise ValueError(f"gain has shape {gain.shape}, but it must end in {self.gain.shape[-3:]}")
        other = copy.copy(self)
        other._freeze(gain=gain)
        return other

    @property
    def limit_w(self) -> Floats:
        """(N, M) The most power in W that a slot may radiate. Under "per_bs" it is the station's budget."""
        n, m = self.static_power_w.shape
        is_shared_evenly = self.constraint == "per_subcarrier" and self.p_max_w.ndim == 1
        return np.full((n, m), self.p_max_w / n if is_shared_evenly else self.p_max_w)

    def _freeze(self, **fields: Any) -> None:
        for value in fields.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(fields)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._freeze(**state)  # NumPy makes copied and unpickled arrays writeable again.

    def __repr__(self) -> str:
        return f"Problem(gain shaped {self.gain.shape}, constraint={self.constraint!r})"


def with_shannon_rate(problem: Problem) -> Problem:
    """Return the problem without its rate table, as the paper's algorithms see it."""
    other = copy.copy(problem)
    other._freeze(rate_table=None)
    return other


def full_power_w(problem: Problem) -> Floats:
    """Return (N, M) the powers of stations at their maximum. A per-BS budget is split evenly."""
    limit_w = problem.limit_w
    return limit_w / len(limit_w) if problem.constraint == "per_bs" else limit_w


def check_gain(given: ArrayLike) -> Floats:
    gain = checks.array("gain", given, 0, MAX_GAIN)
    if gain.ndim < 3 or gain.size == 0:
        raise ValueError(f"gain must have shape (..., subcarriers, cells, users), none 0, got {gain.shape}")
    return gain


def check_serving(given: ArrayLike, n_cells: int, n_users: int) -> Ints:
    serving = checks.array("serving", given, 0, n_cells - 1)
    if serving.shape != (n_users,):
        raise ValueError(f"serving has shape {serving.shape}, but gain has {n_users} users on its last axis")
    if (serving % 1).any():
        raise ValueError(f"serving must hold whole numbers, got {serving[serving % 1 > 0][0]:g}")
    empty = np.setdiff1d(np.arange(n_cells), serving)
    if empty.size:
        raise ValueError(f"serving leaves cell {empty[0]} empty; each of the {n_cells} cells needs a user")
    return serving.astype(np.int64)


def _per_slot(name: str, given: ArrayLike, low: float, n: int, m: int) -> Floats:
    return checks.broadcast(name, checks.array(name, given, low, HUGE), (n, m), "(subcarriers, cells)")


def _check_p_max(given: ArrayLike, constraint: str, n: int, m: int) -> Floats:
    p_max_w = checks.array("p_max_w", given, TINY, HUGE)
    if p_max_w.shape == (n, m) and constraint == "per_subcarrier":
        return p_max_w
    return checks.broadcast("p_max_w", p_max_w, (m,), "(cells,)")
