"""The paper's system model in NumPy: rates, the three efficiencies and the scheduling rules.

This is the version to read. Tests hold its compiled and torch copies equal to it.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ee_gym.model.problem import OBJECTIVES, Problem
from ee_gym.model.rate_table import staircase
from ee_gym.support import checks
from ee_gym.support.checks import Floats, Ints

TOTALS = (*OBJECTIVES, "radiated_power_w", "consumed_power_w")
"""The metrics that are one number for the whole cluster."""


@dataclass(frozen=True)
class Metrics:
    """The rates, powers and energy efficiencies of an allocation, as `evaluate` returns them.

    The first six attributes are totals over the cluster. They have the shape of the batch, and are scalars
    for one frame. A slot's efficiency is its rate over its consumed power.

    Attributes:
        gee: The global energy efficiency in bit/J, which is the sum rate over the consumed power.
        sum_ee: The weighted sum of the slots' efficiencies in bit/J.
        prod_ee: The W-th root of the weighted product of the slots' efficiencies, in bit/J. W adds up, over
            the slots, the mean weight of the slot's users or a quarter of their largest, whichever is more.
            With the default weights W = 1, and this is a geometric mean.
        sum_rate: The sum of the slots' rates in bit/s.
        radiated_power_w: The sum of the radiated powers p in W.
        consumed_power_w: The sum of the consumed powers θ + γ p in W.
        slot_rate: (..., N, M) Each slot's rate in bit/s: B log2(1 + SINR), or B times the efficiency that
            it reaches in the problem's `rate_table`.
        slot_consumed_power_w: (..., N, M) Each slot's consumed power in W.

    Example:
        >>> import ee_gym
        >>> problem = ee_gym.Problem(gain=[[[30]]], serving=[0], p_max_w=1, bandwidth_hz=1000)
        >>> metrics = ee_gym.evaluate(problem, power_w=[[0.1]], user=[[0]])
        >>> print(f"{metrics.sum_rate:.0f} / {metrics.consumed_power_w:.2f} = {metrics.gee:.0f} bit/J")
        2000 / 0.63 = 3175 bit/J
    """

    gee: Floats
    sum_ee: Floats
    prod_ee: Floats
    sum_rate: Floats
    radiated_power_w: Floats
    consumed_power_w: Floats
    slot_rate: Floats
    slot_consumed_power_w: Floats


def evaluate(problem: Problem, power_w: ArrayLike, user: ArrayLike) -> Metrics:
    """Compute the rates and energy efficiencies of an allocation. The power limits are not checked.

    Args:
        problem: One frame or a batch of frames. The batch axes of all three arguments broadcast.
        power_w: (..., N, M) The power that each slot radiates, in W.
        user: (..., N, M) The user that each slot serves, from 0 to K − 1. It must be in the slot's cell.

    Returns:
        The `Metrics` of the allocation, in bit/J, bit/s and W.

    Example:
        >>> import ee_gym
        >>> problem = ee_gym.Problem(gain=[[[900, 20], [10, 700]]], serving=[0, 1], p_max_w=0.1)
        >>> metrics = ee_gym.evaluate(problem, power_w=[[0.02, 0.03]], user=[[0, 1]])
        >>> print(f"{metrics.gee / 1e6:.2f} Mbit/J")
        1.51 Mbit/J
    """
    power_w = check_power(problem, power_w)
    user = check_user(problem, user)
    sinr = power_w * pick(sinr_per_watt(problem, power_w), user)
    rate = slot_rate(problem, sinr)
    consumed_w = consumed_power_w(problem, power_w)
    weight = pick(problem.weights, user)
    slots = (-2, -1)
    return Metrics(
        gee=rate.sum(slots) / consumed_w.sum(slots),
        sum_ee=(weight * rate / consumed_w).sum(slots),
        prod_ee=np.exp(weighted_log(weight, rate / consumed_w).sum(slots) / total_weight(problem)),
        sum_rate=rate.sum(slots),
        radiated_power_w=power_w.sum(slots),
        consumed_power_w=consumed_w.sum(slots),
        slot_rate=rate,
        slot_consumed_power_w=consumed_w,
    )


def schedule(problem: Problem, power_w: ArrayLike, objective: str = "gee") -> Ints:
    """Choose the best user of each slot at the given powers, by the paper's closed-form rule.

    Args:
        problem: One frame or a batch of frames.
        power_w: (..., N, M) The power that each slot radiates, in W.
        objective: "gee", "sum_ee", "prod_ee" or "sum_rate". For "gee" and "sum_rate" the best user has the
            highest SINR; for the other two the weights count too.

    Returns:
        (..., N, M) The user of each slot, from 0 to K − 1. A slot that is off gets the user who would gain
        most from a small power.

    Example:
        >>> import ee_gym
        >>> gain = [[[900, 20]], [[10, 700]]]  # 2 subcarriers, 1 station, 2 users
        >>> problem = ee_gym.Problem(gain=gain, serving=[0, 0], p_max_w=0.1)
        >>> ee_gym.schedule(problem, power_w=[[0.02], [0.03]]).tolist()
        [[0], [1]]
    """
    objective = checks.choice("objective", objective, OBJECTIVES)
    power_w = check_power(problem, power_w)
    priority = unit_sinr = sinr_per_watt(problem, power_w)
    if objective in ("sum_ee", "prod_ee"):
        own_power_w = power_w[..., problem.serving]
        rate = slot_rate(problem, own_power_w * unit_sinr)
        if objective == "sum_ee":
            priority = problem.weights * rate
        else:
            consumed_w = consumed_power_w(problem, power_w)[..., problem.serving]
            priority = weighted_log(problem.weights, rate / consumed_w)
        # On a slot that is off all users tie; choose the user who would gain most from a small power.
        # In Prod-EE a user without weight comes first there, since any other user makes the product 0.
        is_left_out_of_product = (objective == "prod_ee") & (problem.weights == 0)
        priority = np.where(
            own_power_w > 0, priority, np.where(is_left_out_of_product, np.inf, problem.weights * unit_sinr)
        )
        if problem.rate_table is not None:  # Users often reach the same row. The highest SINR then decides.
            highest = pick(priority, best_in_cell(priority, problem.serving))[..., problem.serving]
            priority = np.where(priority == highest, unit_sinr, -np.inf)
    return best_in_cell(priority, problem.serving)


def sinr_per_watt(problem: Problem, power_w: Floats) -> Floats:
    """Return (..., N, K) the SINR that each user would get for one watt from its own station."""
    is_own = membership(problem.serving)
    interference = np.einsum("...m,...mk->...k", power_w, problem.gain * ~is_own)
    return own_gain(problem) / (1 + interference)


def own_gain(problem: Problem) -> Floats:
    """Return (..., N, K) each user's gain from its own station."""
    return problem.gain[..., problem.serving, np.arange(len(problem.serving))]


def slot_rate(problem: Problem, sinr: Floats) -> Floats:
    """Return the rate in bit/s at each linear SINR."""
    if problem.rate_table is None:
        return shannon_rate(problem, sinr)
    thresholds, rates = staircase(problem.rate_table, problem.bandwidth_hz)
    return rates[np.searchsorted(thresholds, sinr, side="right") - 1]


def shannon_rate(problem: Problem, sinr: Floats) -> Floats:
    return problem.bandwidth_hz / np.log(2) * np.log1p(sinr)


def consumed_power_w(problem: Problem, power_w: Floats) -> Floats:
    return problem.static_power_w + problem.amplifier_factor * power_w


def weighted_log(weight: Floats, value: Floats) -> Floats:
    """Return weight · ln(value), where a weight of 0 gives 0 whatever the value."""
    with np.errstate(divide="ignore"):
        return weight * np.log(np.where(weight > 0, value, 1))


def cell_weights(problem: Problem) -> Floats:
    """Return (M,) each cell's part of W, which is the sum of its slots' mean weights.

    A slot counts at least a quarter of its largest weight. Otherwise one user with a large weight among many
    with small weights would have an exponent that overflows the product.
    """
    cells = [problem.weights[:, is_own] for is_own in membership(problem.serving)]
    return np.array([np.maximum(weights.mean(axis=1), weights.max(axis=1) / 4).sum() for weights in cells])


def total_weight(problem: Problem) -> float:
    """Return W, the order of the root that keeps Prod-EE finite. It does not depend on the allocation."""
    return float(cell_weights(problem).sum())


def membership(serving: Ints) -> np.ndarray:
    """Return (M, K) whether station m serves user k."""
    return serving == np.arange(serving.max() + 1)[:, None]


def best_in_cell(priority: np.ndarray, serving: Ints) -> Ints:
    """Return (..., M) each cell's user with the highest `priority` (..., K). A tie goes to the first."""
    cells = [np.flatnonzero(is_own) for is_own in membership(serving)]
    return np.stack([users[priority[..., users].argmax(axis=-1)] for users in cells], axis=-1)


def pick(per_user: Floats, user: Ints) -> Floats:
    """Return (..., N, M) the entries of `per_user` (..., N, K) that belong to the scheduled users."""
    batch = np.broadcast_shapes(per_user.shape[:-1], user.shape[:-1])
    per_user, user = (
        np.broadcast_to(per_user, (*batch, per_user.shape[-1])),
        np.broadcast_to(user, (*batch, user.shape[-1])),
    )
    return np.take_along_axis(per_user, user, axis=-1)


def user_rates(slot_rate: Floats, user: Ints, n_users: int) -> Floats:
    """Return (..., K) each user's rate, which is the sum of `slot_rate` (..., N, M) over its slots."""
    rates = np.zeros((math.prod(user.shape[:-2]), n_users))
    np.add.at(
        rates,
        (np.arange(len(rates))[:, None], user.reshape(len(rates), -1)),
        slot_rate.reshape(len(rates), -1),
    )
    return rates.reshape(*user.shape[:-2], n_users)


def check_power(problem: Problem, power_w: ArrayLike, name: str = "power_w") -> Floats:
    return _fit_slots(problem, name, checks.array(name, power_w, 0))


def check_user(problem: Problem, user: ArrayLike) -> Ints:
    given = _fit_slots(problem, "user", checks.array("user", user, 0, len(problem.serving) - 1))
    index = given.astype(np.int64)
    is_wrong = (problem.serving[index] != np.arange(index.shape[-1])) | (index != given)
    if is_wrong.any():
        place = tuple(np.argwhere(is_wrong)[0])
        raise ValueError(
            f"user {given[place]:g} is scheduled by station {place[-1]}, which does not serve it"
        )
    return index


def _fit_slots(problem: Problem, name: str, values: Floats) -> Floats:
    slots = problem.gain.shape[:-1]
    if values.shape[-2:] != slots[-2:] or any(
        a != b and 1 not in (a, b) for a, b in zip(values.shape[::-1], slots[::-1], strict=False)
    ):
        raise ValueError(f"{name} has shape {values.shape}, not (..., subcarriers, cells) = {slots}")
    return np.broadcast_to(values, np.broadcast_shapes(values.shape, slots))
