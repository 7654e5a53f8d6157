"""The paper's system model in NumPy: rates, the three efficiencies and the scheduling rules.

This is the version to read. Tests hold its compiled and torch copies equal to it.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ee_gym.model.problem import OBJECTIVES, Problem
from ee_gym.support import checks
from ee_gym.support.checks import Floats, Ints

TOTALS = (*OBJECTIVES, "radiated_power_w", "consumed_power_w")


@dataclass(frozen=True)
class Metrics:
    """What an allocation achieves. Totals have the batch's shape; `slot_*` end in (N, M)."""

    gee: Floats
    """bit/J"""
    sum_ee: Floats
    """bit/J"""
    prod_ee: Floats
    """bit/J: the W-th root of the paper's product, W being the sum of the slots' mean weights."""
    sum_rate: Floats
    """bit/s"""
    radiated_power_w: Floats
    consumed_power_w: Floats
    slot_rate: Floats
    """bit/s"""
    slot_consumed_power_w: Floats


def evaluate(problem: Problem, power_w: ArrayLike, user: ArrayLike) -> Metrics:
    """The metrics of radiating `power_w` to `user`, both (..., N, M). Power limits are not checked."""
    power_w = check_power(problem, power_w)
    user = check_user(problem, user)
    sinr = power_w * pick(sinr_per_watt(problem, power_w), user)
    rate = shannon_rate(problem, sinr)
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
    """(..., N, M) the best user of each slot at the given powers, by the paper's closed-form rule."""
    objective = checks.choice("objective", objective, OBJECTIVES)
    power_w = check_power(problem, power_w)
    merit = quality = sinr_per_watt(problem, power_w)
    if objective in ("sum_ee", "prod_ee"):
        own_power_w = power_w[..., problem.serving]
        rate = shannon_rate(problem, own_power_w * quality)
        if objective == "sum_ee":
            merit = problem.weights * rate
        else:
            consumed_w = consumed_power_w(problem, power_w)[..., problem.serving]
            merit = weighted_log(problem.weights, rate / consumed_w)
        # On a slot that is off all users tie; choose the one who would gain most from a first watt.
        # In Prod-EE a user without weight comes first there, since any other zeroes the product.
        is_harmless = (objective == "prod_ee") & (problem.weights == 0)
        merit = np.where(own_power_w > 0, merit, np.where(is_harmless, np.inf, problem.weights * quality))
    return best_in_cell(merit, problem.serving)


def sinr_per_watt(problem: Problem, power_w: Floats) -> Floats:
    """(..., N, K) the SINR that each user would get for one watt from its own station."""
    is_own = membership(problem.serving)
    interference = np.einsum("...m,...mk->...k", power_w, problem.gain * ~is_own)
    return own_gain(problem) / (1 + interference)


def own_gain(problem: Problem) -> Floats:
    """(..., N, K) each user's gain from its own station."""
    return problem.gain[..., problem.serving, np.arange(len(problem.serving))]


def shannon_rate(problem: Problem, sinr: Floats) -> Floats:
    return problem.bandwidth_hz / np.log(2) * np.log1p(sinr)


def consumed_power_w(problem: Problem, power_w: Floats) -> Floats:
    return problem.static_power_w + problem.amplifier_factor * power_w


def weighted_log(weight: Floats, value: Floats) -> Floats:
    """weight · ln(value), where a weight of 0 gives 0 whatever the value."""
    with np.errstate(divide="ignore"):
        return weight * np.log(np.where(weight > 0, value, 1))


def cell_weights(problem: Problem) -> Floats:
    """(M,) each cell's part of W: the sum of its slots' mean weights.

    A slot counts at least a quarter of its largest weight. Otherwise a heavy user among many
    light ones would raise its efficiency to a power beyond any float.
    """
    cells = [problem.weights[:, is_own] for is_own in membership(problem.serving)]
    return np.array([np.maximum(weights.mean(axis=1), weights.max(axis=1) / 4).sum() for weights in cells])


def total_weight(problem: Problem) -> float:
    """W, the root that keeps Prod-EE finite. It does not depend on the allocation."""
    return float(cell_weights(problem).sum())


def membership(serving: Ints) -> np.ndarray:
    """(M, K) whether station m serves user k."""
    return serving == np.arange(serving.max() + 1)[:, None]


def best_in_cell(merit: np.ndarray, serving: Ints) -> Ints:
    """(..., M) the user of each cell with the highest `merit` (..., K); the first one on a tie."""
    cells = [np.flatnonzero(is_own) for is_own in membership(serving)]
    return np.stack([users[merit[..., users].argmax(axis=-1)] for users in cells], axis=-1)


def pick(per_user: Floats, user: Ints) -> Floats:
    """(..., N, M) the entries of `per_user` (..., N, K) that belong to the scheduled users."""
    batch = np.broadcast_shapes(per_user.shape[:-1], user.shape[:-1])
    per_user, user = (
        np.broadcast_to(per_user, (*batch, per_user.shape[-1])),
        np.broadcast_to(user, (*batch, user.shape[-1])),
    )
    return np.take_along_axis(per_user, user, axis=-1)


def user_rates(slot_rate: Floats, user: Ints, n_users: int) -> Floats:
    """(..., K) each user's sum over its slots (..., N, M)."""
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
