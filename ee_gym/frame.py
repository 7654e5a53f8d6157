"""One frame of the simulation, compiled: from an action to what it achieves."""

import math
from typing import NamedTuple

import numpy as np

from ee_gym.checks import Floats, Ints
from ee_gym.jit import compiled, in_place
from ee_gym.kernels import Network, measure_sinr, nats, schedule, weighted_log
from ee_gym.problem import OBJECTIVES
from ee_gym.scenario import Scenario
from ee_gym.spaces import read_powers, read_users
from ee_gym.traffic import mute_idle_stations, schedule_queues, serve, sleep


class Rules(NamedTuple):
    objective: int
    agent_schedules: bool
    has_stale_reports: bool
    has_traffic: bool
    frame_s: float
    sleep_fraction: float


def rules_of(scenario: Scenario) -> Rules:
    return Rules(
        OBJECTIVES.index(scenario.objective),
        scenario.scheduling == "agent",
        scenario.has_stale_reports,
        scenario.has_traffic,
        scenario.frame_s,
        scenario.sleep_fraction,
    )


@compiled
def play_frames(
    net: Network,
    rules: Rules,
    actions: Floats,
    gain_blocks: Floats,
    expected_blocks: Floats,
    clock: int,
    block_start: Ints,
    queued_bits: Floats,
) -> tuple[Floats, Floats, Ints]:
    """Play each row's present frame of a `Timeline`, draining `queued_bits` (E, K).

    Returns the totals (6, E) in the order of `TOTALS`; each slot's radiated power, rate and
    consumed power (3, E, N, M); and its user (E, N, M).
    """
    n_rows, (n_subcarriers, n_cells) = len(actions), net.limit_w.shape
    totals, slots = np.empty((6, n_rows)), np.empty((3, n_rows, n_subcarriers, n_cells))
    users, sinr = np.empty((n_rows, n_subcarriers, n_cells), np.int64), np.empty((n_subcarriers, n_cells))
    for row in range(n_rows):
        now = clock - block_start[row]
        gain, expected_gain, queues = gain_blocks[row, now], expected_blocks[row, now], queued_bits[row]
        power, rate, consumed_w, user = slots[0, row], slots[1, row], slots[2, row], users[row]

        read_powers(net, actions[row], power)
        if rules.has_traffic:
            mute_idle_stations(net.cell_users, queues, power)
        if rules.agent_schedules:
            read_users(net, actions[row], user)
        elif rules.has_traffic:
            schedule_queues(net, rules.frame_s, expected_gain, power, queues.copy(), user)
        else:
            schedule(net, rules.objective, expected_gain, power, user, sinr)
        if rules.agent_schedules or rules.has_traffic or rules.has_stale_reports:
            measure_sinr(gain, power, user, sinr)  # Otherwise the rule has just found it.

        for n in range(n_subcarriers):
            for m in range(n_cells):
                rate[n, m] = net.rate_per_nat * nats(sinr[n, m])
                consumed_w[n, m] = net.static_w[n, m] + net.amplifier[n, m] * power[n, m]
        if rules.has_traffic:
            serve(rules.frame_s, user, rate, queues)
            sleep(rules.sleep_fraction, power, consumed_w)
        for index, total in enumerate(_totals(net, power, user, rate, consumed_w)):
            totals[index, row] = total
    return totals, slots, users


@in_place
def _totals(net: Network, power: Floats, user: Ints, rate: Floats, consumed_w: Floats) -> tuple[float, ...]:
    sum_ee = log_prod_ee = sum_rate = radiated_w = drawn_w = 0.0
    for n in range(len(power)):
        for m in range(power.shape[1]):
            weight, efficiency = net.weights[n, user[n, m]], rate[n, m] / consumed_w[n, m]
            sum_ee += weight * efficiency
            log_prod_ee += weighted_log(weight, efficiency)
            sum_rate += rate[n, m]
            radiated_w += power[n, m]
            drawn_w += consumed_w[n, m]
    return sum_rate / drawn_w, sum_ee, math.exp(log_prod_ee / net.total_weight), sum_rate, radiated_w, drawn_w
