"""The metrics of a played frame, in the arrays that every task's kernel returns."""

import math

import numpy as np

from ee_gym.model.kernels import GEE, PROD_EE, SUM_EE, SUM_RATE, Network, slot_rate, weighted_log
from ee_gym.model.metrics import TOTALS
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import helper, in_place
from ee_gym.tasks.task import Info

Outcome = tuple[Floats, Floats, Ints, Floats]
"""The results of one frame in E envs.

They are the totals (N_TOTALS, E), the slots' values (N_SLOT_VALUES, E, N, M), the slots' users (E, N, M), and
the users' rates (E, K).
"""
# The totals are in the order of `TOTALS`, so the four objectives come first, at their own indices.
N_TOTALS, N_SLOT_VALUES = len(TOTALS), 3
TOTAL_RADIATED_W, TOTAL_CONSUMED_W = TOTALS.index("radiated_power_w"), TOTALS.index("consumed_power_w")
SLOT_POWER_W, SLOT_RATE, SLOT_CONSUMED_W = range(N_SLOT_VALUES)

MIN_CONSUMED_W = 1e-300
"""This avoids 0/0: a sleeping station may consume nothing, and its efficiency is then 0."""


@helper
def empty_outcome(net: Network, n_rows: int) -> Outcome:
    n, m = net.limit_w.shape
    user_rate = np.zeros((n_rows, net.weights.shape[1]))
    totals, slots = np.empty((N_TOTALS, n_rows)), np.empty((N_SLOT_VALUES, n_rows, n, m))
    return totals, slots, np.empty((n_rows, n, m), np.int64), user_rate


def blank_outcome(shape: tuple[int, int, int], n_rows: int) -> Outcome:
    """Return an outcome that is all 0. It is `empty_outcome` for calls from Python."""
    slots = (n_rows, *shape[:2])
    return (
        np.zeros((N_TOTALS, n_rows)),
        np.zeros((N_SLOT_VALUES, *slots)),
        np.zeros(slots, np.int64),
        np.zeros((n_rows, shape[2])),
    )


@helper
def slots_of(outcome: Outcome, row: int) -> tuple[Floats, Floats, Floats, Ints]:
    """Return views (N, M) of one row's radiated powers, rates, consumed powers and users."""
    _, slots, users, _ = outcome
    return slots[SLOT_POWER_W, row], slots[SLOT_RATE, row], slots[SLOT_CONSUMED_W, row], users[row]


@in_place
def measure_slots(net: Network, power: Floats, sinr: Floats, rate: Floats, consumed_w: Floats) -> None:
    for n in range(len(power)):
        for m in range(power.shape[1]):
            rate[n, m] = slot_rate(net.rate_per_nat, net.staircase, sinr[n, m])
            consumed_w[n, m] = net.static_w[n, m] + net.amplifier[n, m] * power[n, m]


@in_place
def record_totals(
    net: Network, power: Floats, user: Ints, rate: Floats, consumed_w: Floats, outcome: Outcome, row: int
) -> None:
    """Write one frame's totals into `row` of the outcome, and add its slots' rates to their users."""
    totals, _, _, user_rate = outcome
    sum_ee = log_prod_ee = sum_rate = radiated_w = total_consumed_w = 0.0
    for n in range(len(power)):
        for m in range(power.shape[1]):
            weight = net.weights[n, user[n, m]]
            efficiency = rate[n, m] / max(consumed_w[n, m], MIN_CONSUMED_W)
            sum_ee += weight * efficiency
            log_prod_ee += weighted_log(weight, efficiency)
            sum_rate += rate[n, m]
            user_rate[row, user[n, m]] += rate[n, m]
            radiated_w += power[n, m]
            total_consumed_w += consumed_w[n, m]
    totals[GEE, row] = sum_rate / max(total_consumed_w, MIN_CONSUMED_W)
    totals[SUM_EE, row] = sum_ee
    totals[PROD_EE, row] = math.exp(log_prod_ee / net.total_weight)
    totals[SUM_RATE, row] = sum_rate
    totals[TOTAL_RADIATED_W, row] = radiated_w
    totals[TOTAL_CONSUMED_W, row] = total_consumed_w


def info_of(outcome: Outcome, rows: int | slice = slice(None)) -> Info:
    totals, slots, user, user_rate = outcome
    return {  # A loop would be slower, and this overhead is most of a single env's step.
        "gee": totals[GEE, rows],
        "sum_ee": totals[SUM_EE, rows],
        "prod_ee": totals[PROD_EE, rows],
        "sum_rate": totals[SUM_RATE, rows],
        "radiated_power_w": totals[TOTAL_RADIATED_W, rows],
        "consumed_power_w": totals[TOTAL_CONSUMED_W, rows],
        "power_w": slots[SLOT_POWER_W, rows],
        "user": user[rows],
        "slot_rate": slots[SLOT_RATE, rows],
        "slot_consumed_power_w": slots[SLOT_CONSUMED_W, rows],
        "user_rate": user_rate[rows],
    }
