"""What a frame achieves, in the form that every task's kernel returns it."""

import math

import numpy as np

from ee_gym.model.kernels import Network, nats, weighted_log
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import helper, in_place
from ee_gym.tasks.task import Info

Outcome = tuple[Floats, Floats, Ints, Floats]
"""The totals (6, E) in the order of `info_of`; each slot's radiated power, rate and consumed power
(3, E, N, M); its user (E, N, M); and each user's rate (E, K)."""
LEAST_W = 1e-300
"""A sleeping station may draw nothing, and its efficiency is then 0."""


@helper
def empty_outcome(net: Network, n_rows: int) -> Outcome:
    n, m = net.limit_w.shape
    user_rate = np.zeros((n_rows, net.weights.shape[1]))
    return np.empty((6, n_rows)), np.empty((3, n_rows, n, m)), np.empty((n_rows, n, m), np.int64), user_rate


def blank_outcome(shape: tuple[int, int, int], n_rows: int) -> Outcome:
    """`empty_outcome` for Python, all 0."""
    slots = (n_rows, *shape[:2])
    return (
        np.zeros((6, n_rows)),
        np.zeros((3, *slots)),
        np.zeros(slots, np.int64),
        np.zeros((n_rows, shape[2])),
    )


@in_place
def measure_slots(net: Network, power: Floats, sinr: Floats, rate: Floats, consumed_w: Floats) -> None:
    for n in range(len(power)):
        for m in range(power.shape[1]):
            rate[n, m] = net.rate_per_nat * nats(sinr[n, m])
            consumed_w[n, m] = net.static_w[n, m] + net.amplifier[n, m] * power[n, m]


@in_place
def add_up(
    net: Network, power: Floats, user: Ints, rate: Floats, consumed_w: Floats, outcome: Outcome, row: int
) -> None:
    totals, user_rate = outcome[0], outcome[3]
    sum_ee = log_prod_ee = sum_rate = radiated_w = drawn_w = 0.0
    for n in range(len(power)):
        for m in range(power.shape[1]):
            weight, efficiency = net.weights[n, user[n, m]], rate[n, m] / max(consumed_w[n, m], LEAST_W)
            sum_ee += weight * efficiency
            log_prod_ee += weighted_log(weight, efficiency)
            sum_rate += rate[n, m]
            user_rate[row, user[n, m]] += rate[n, m]
            radiated_w += power[n, m]
            drawn_w += consumed_w[n, m]
    totals[0, row], totals[1, row] = sum_rate / max(drawn_w, LEAST_W), sum_ee
    totals[2, row], totals[3, row] = math.exp(log_prod_ee / net.total_weight), sum_rate
    totals[4, row], totals[5, row] = radiated_w, drawn_w


def info_of(outcome: Outcome, rows: int | slice = slice(None)) -> Info:
    totals, slots, user, user_rate = outcome
    return {  # Written out, since a single step's time is mostly such bookkeeping.
        "gee": totals[0, rows],
        "sum_ee": totals[1, rows],
        "prod_ee": totals[2, rows],
        "sum_rate": totals[3, rows],
        "radiated_power_w": totals[4, rows],
        "consumed_power_w": totals[5, rows],
        "power_w": slots[0, rows],
        "user": user[rows],
        "slot_rate": slots[1, rows],
        "slot_consumed_power_w": slots[2, rows],
        "user_rate": user_rate[rows],
    }
