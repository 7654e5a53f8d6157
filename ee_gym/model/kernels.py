"""Compiled copies of `metrics`, shared by the simulation and the solvers.

Unless it says otherwise a kernel works on one frame: `gain` is (N, M, K), and `power` (W), `user`,
`sinr` and `rate` (bit/s) are (N, M). Results are written into the last arguments.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ee_gym.model.metrics import membership, total_weight
from ee_gym.model.problem import OBJECTIVES, Problem
from ee_gym.model.rate_table import staircase
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled, in_place, inlined

GEE, SUM_EE, PROD_EE, SUM_RATE = range(len(OBJECTIVES))
THRESHOLD, RATE = range(2)


class Network(NamedTuple):
    """The constants of a `Problem`, in the form that kernels take."""

    cell_users: Ints  # (M, size of the largest cell); a smaller cell repeats its users
    limit_w: Floats  # (N, M)
    budget_w: Floats  # (M,), infinite under the per-subcarrier constraint
    static_w: Floats  # (N, M)
    amplifier: Floats  # (N, M)
    weights: Floats  # (N, K)
    total_weight: float
    rate_per_nat: float  # B / ln 2, in bit/s
    weights_rank_users: bool  # False if the users of every slot have equal, positive weights
    staircase: Any  # (2, L + 1) a rate table's `THRESHOLD` and `RATE` rows; None for Shannon's rate


def network_of(problem: Problem) -> Network:
    cells = [np.flatnonzero(is_own) for is_own in membership(problem.serving)]
    cell_users = np.stack([np.resize(users, max(map(len, cells))) for users in cells])
    weights, table = problem.weights, problem.rate_table
    return Network(
        cell_users=cell_users,
        limit_w=problem.limit_w,
        budget_w=problem.limit_w[0] * (1 if problem.constraint == "per_bs" else math.inf),
        static_w=problem.static_power_w.copy(),
        amplifier=problem.amplifier_factor.copy(),
        weights=weights.copy(),
        total_weight=total_weight(problem),
        rate_per_nat=problem.bandwidth_hz / math.log(2),
        weights_rank_users=bool(np.ptp(weights[:, cell_users], axis=-1).any() or not weights.all()),
        staircase=None if table is None else staircase(table, problem.bandwidth_hz),
    )


@inlined
def sinr_per_watt(gain: Floats, power: Floats, n: int, m: int, k: int) -> float:
    """Return the SINR of user k on subcarrier n for one watt from its station m."""
    noise = 1.0
    for other in range(power.shape[1]):
        if other != m:
            noise += power[n, other] * gain[n, other, k]
    return gain[n, m, k] / noise


@inlined
def nats(sinr: float) -> float:
    """Return ln(1 + sinr). `log` is twice as fast as `log1p`, and above 1e-3 it is good to 13 digits."""
    return math.log(1 + sinr) if sinr > 1e-3 else math.log1p(sinr)


@inlined
def level_reached(staircase: Floats, sinr: float) -> int:
    """Return the highest level of a rate table whose threshold is at most `sinr`, by bisection."""
    level, n_candidates = 0, staircase.shape[1]
    while n_candidates > 1:
        half = n_candidates // 2
        level += half * (staircase[THRESHOLD, level + half] <= sinr)  # A branch would often be mispredicted.
        n_candidates -= half
    return level


@inlined
def slot_rate(rate_per_nat: float, staircase: Floats | None, sinr: float) -> float:
    """Return the rate in bit/s. Numba compiles only one branch, since `staircase` is an argument."""
    if staircase is None:
        return rate_per_nat * nats(sinr)
    return staircase[RATE, level_reached(staircase, sinr)]


@inlined
def ln(value: float) -> float:
    """Return the logarithm, and −inf at 0 even under NUMBA_DISABLE_JIT, where `math.log` raises."""
    return -math.inf if value == 0 else math.log(value)


@inlined
def weighted_log(weight: float, value: float) -> float:
    return weight * ln(value) if weight > 0 else 0.0


@in_place
def schedule(net: Network, objective: int, gain: Floats, power: Floats, user: Ints, sinr: Floats) -> None:
    """Apply the paper's scheduling rule: write each slot's best user and that user's SINR."""
    uses_weights = net.weights_rank_users and objective in (SUM_EE, PROD_EE)
    for n in range(len(power)):
        for m in range(power.shape[1]):
            best_priority, best_user, best_unit_sinr = -math.inf, 0, 0.0
            for position in range(net.cell_users.shape[1]):
                k = net.cell_users[m, position]
                priority = unit_sinr = sinr_per_watt(gain, power, n, m, k)
                if uses_weights:
                    consumed_w = net.static_w[n, m] + net.amplifier[n, m] * power[n, m]
                    rate = slot_rate(net.rate_per_nat, net.staircase, power[n, m] * unit_sinr)
                    priority = slot_term(objective, net.weights[n, k], rate, consumed_w)
                    if power[n, m] == 0:
                        is_left_out_of_product = objective == PROD_EE and net.weights[n, k] == 0
                        priority = math.inf if is_left_out_of_product else net.weights[n, k] * unit_sinr
                # With a rate table users often reach the same row. The highest SINR then decides.
                wins_tie = (
                    net.staircase is not None and priority == best_priority and unit_sinr > best_unit_sinr
                )
                if priority > best_priority or wins_tie or position == 0:
                    best_priority, best_user, best_unit_sinr = priority, k, unit_sinr
            user[n, m], sinr[n, m] = best_user, power[n, m] * best_unit_sinr


@in_place
def measure_sinr(gain: Floats, power: Floats, user: Ints, sinr: Floats) -> None:
    for n in range(len(power)):
        for m in range(power.shape[1]):
            sinr[n, m] = power[n, m] * sinr_per_watt(gain, power, n, m, user[n, m])


@in_place
def objective_value(net: Network, objective: int, power: Floats, user: Ints, sinr: Floats) -> float:
    """Return the objective in bit/J, or in bit/s for the sum rate."""
    total = total_consumed_w = 0.0
    for n in range(len(power)):
        for m in range(power.shape[1]):
            rate = slot_rate(net.rate_per_nat, net.staircase, sinr[n, m])
            consumed_w = net.static_w[n, m] + net.amplifier[n, m] * power[n, m]
            total += slot_term(objective, net.weights[n, user[n, m]], rate, consumed_w)
            total_consumed_w += consumed_w
    if objective == PROD_EE:
        return math.exp(total / net.total_weight)
    return total / total_consumed_w if objective == GEE else total


@inlined
def slot_term(objective: int, weight: float, rate: float, consumed_w: float) -> float:
    """Return what one slot adds to Sum-EE, to ln Prod-EE, or else to the sum rate."""
    if objective == SUM_EE:
        return weight * rate / consumed_w
    if objective == PROD_EE:
        return weighted_log(weight, rate / consumed_w)
    return rate


@in_place
def assess(net: Network, objective: int, gain: Floats, power: Floats, user: Ints, sinr: Floats) -> float:
    """Schedule the best users for `power`, and return the objective that results."""
    schedule(net, objective, gain, power, user, sinr)
    return objective_value(net, objective, power, user, sinr)


@compiled
def assess_frames(net: Network, objective: int, gain: Floats, power: Floats) -> tuple[Floats, Ints]:
    """Apply `assess` to F frames, and return the objective values (F,) and the users (F, N, M)."""
    value, user, sinr = np.empty(len(gain)), np.empty(power.shape, np.int64), np.empty(power.shape[1:])
    for frame in range(len(gain)):
        value[frame] = assess(net, objective, gain[frame], power[frame], user[frame], sinr)
    return value, user


@inlined
def station_total(values: Floats, m: int) -> float:
    """Return the sum of `values` (N, M) over the slots of station m."""
    total = 0.0
    for n in range(len(values)):
        total += values[n, m]
    return total


@inlined
def scale_to_budget(power: Floats, m: int, budget_w: float) -> None:
    """Scale down the powers of station m if together they exceed its budget."""
    total_w = station_total(power, m)
    if total_w > budget_w:
        for n in range(len(power)):
            power[n, m] *= budget_w / total_w


def within_budgets(net: Network, power: Floats) -> Floats:
    """Return a copy of `power` (..., N, M) scaled as by `scale_to_budget`. It is for calls from Python."""
    return power / np.maximum(power.sum(axis=-2, keepdims=True) / net.budget_w, 1)


@in_place
def copy_into(source: Floats, target: Floats) -> None:
    """Do `target[:] = source` for 2-D arrays. Numba takes seconds to compile the slice assignment."""
    for row in range(len(source)):
        for column in range(source.shape[1]):
            target[row, column] = source[row, column]
