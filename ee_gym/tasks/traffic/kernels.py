"""The compiled step of the traffic task: sleep transitions, scheduling, transmission and arrivals.

A row is one of the E envs. A slot (n, m) is subcarrier n of station m, and θ is its static power.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ee_gym.model.kernels import Network, nats, sinr_per_watt, station_total
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled, in_place, inlined
from ee_gym.tasks.actions import read_powers, read_users
from ee_gym.tasks.outcome import TOTAL_CONSUMED_W, Outcome, empty_outcome, record_totals, slots_of
from ee_gym.tasks.traffic.sleep import FRAMES_TO_WAKE, LEVEL, Levels, move_station, wanted_level

BIT_COUNTS = ("arrived_bits", "delivered_bits", "dropped_bits", "queued_bits")
ARRIVED, DELIVERED, DROPPED, QUEUED = range(len(BIT_COUNTS))


class TrafficConstants(NamedTuple):
    agent_schedules: bool
    frame_s: float
    packet_bits: float
    capacity_bits: float
    energy_price: float  # per joule
    backlog_price: float  # per Mbit that is queued at the end of a frame
    drop_price: float  # per Mbit


@compiled
def play_queued_frames(
    constants: tuple[Any, ...],
    queued_bits: Floats,
    stations: Ints,
    state: Floats,
    packets: Ints,
    actions: Floats,
    gain_blocks: Floats,
    expected_blocks: Floats,
    block_start: Ints,
    clock: int,
) -> tuple[Outcome, Floats, Ints, Floats]:
    """Play one frame, in which `packets` (E, K) arrive.

    Users are scheduled on `expected_blocks`, the mean gains given the CSI, and served on the true
    `gain_blocks`. Both are (E, frames, N, M, K), and begin at the clock value `block_start` (E,).

    It updates `queued_bits` (E, K), the sleep states `stations` (E, M, 2) and the observed `state` in place.
    It returns the outcome, `BIT_COUNTS` (4, E, K), the stations' levels in this frame (E, M) and the rewards.
    """
    net, levels, rules = Network(*constants[0]), Levels(*constants[1]), TrafficConstants(*constants[2])
    n_rows, n_users = queued_bits.shape
    n_cells, n_levels = stations.shape[1], len(levels.power) - 1
    outcome, counts = empty_outcome(net, n_rows), np.empty((len(BIT_COUNTS), n_rows, n_users))
    level, reward = np.zeros((n_rows, n_cells), np.int64), np.empty(n_rows)
    idle_share, unscheduled_bits = np.full(n_cells, levels.power[0]), np.empty(n_users)
    totals, _, _, _ = outcome
    has_levels = n_levels > 0
    mutes_empty_slots = has_levels  # In the model with sleep levels, a slot without data is silent.
    for row in range(n_rows):
        now, queues = clock - block_start[row], queued_bits[row]
        power, rate, consumed_w, user = slots_of(outcome, row)
        read_powers(net, actions[row], power)
        if has_levels:
            for m in range(n_cells):  # The action ends with M entries for sleep, and the state with 2M.
                wanted = wanted_level(actions[row, m - n_cells], n_levels)
                level[row, m], idle_share[m] = move_station(levels, wanted, stations[row, m])
                if level[row, m] > 0:
                    _switch_off(power, m)
                state[row, m - 2 * n_cells] = stations[row, m, LEVEL] / n_levels
                state[row, m - n_cells] = stations[row, m, FRAMES_TO_WAKE] / max(levels.wake_frames.max(), 1)
        for k in range(n_users):  # The delivered bits are this backlog minus the backlog after sending.
            unscheduled_bits[k] = counts[DELIVERED, row, k] = queues[k]

        mute_idle_stations(net.cell_users, queues, power)
        if rules.agent_schedules:
            read_users(net, actions[row], user)
        else:
            expected = expected_blocks[row, now]
            schedule_queues(net, rules.frame_s, mutes_empty_slots, expected, power, unscheduled_bits, user)
        _serve(net, rules.frame_s, mutes_empty_slots, gain_blocks[row, now], power, user, queues, rate)
        _consume(net, idle_share, power, consumed_w)
        record_totals(net, power, user, rate, consumed_w, outcome, row)

        reward[row] = -rules.energy_price * totals[TOTAL_CONSUMED_W, row] * rules.frame_s
        for k in range(n_users):
            counts[DELIVERED, row, k] -= queues[k]
            # A packet that finds no room in its queue is dropped.
            admitted = min(packets[row, k], math.floor((rules.capacity_bits - queues[k]) / rules.packet_bits))
            queues[k] += admitted * rules.packet_bits
            dropped_bits = (packets[row, k] - admitted) * rules.packet_bits
            counts[ARRIVED, row, k] = packets[row, k] * rules.packet_bits
            counts[DROPPED, row, k], counts[QUEUED, row, k] = dropped_bits, queues[k]
            state[row, k] = queues[k] / rules.capacity_bits
            reward[row] -= (rules.backlog_price * queues[k] + rules.drop_price * dropped_bits) / 1e6
    return outcome, counts, level, reward


@inlined
def drift_reduction(backlog_bits: float, bits: float) -> float:
    """Return how far serving `bits` lowers the squared backlog, which is the Lyapunov function."""
    return bits * (2 * backlog_bits - bits)


@compiled
def schedule_queues(
    net: Network,
    frame_s: float,
    mutes_empty_slots: bool,
    gain: Floats,
    power: Floats,
    backlog_bits: Floats,
    user: Ints,
) -> None:
    """Give each slot in turn to the user whose squared backlog it lowers most.

    This is the max-weight rule, backlog × rate, except that bits which earlier slots carry no longer count:
    `backlog_bits` (K,) is drained slot by slot. With `mutes_empty_slots`, a station's slots are switched off
    once its queues are empty.
    """
    for n in range(len(power)):
        if mutes_empty_slots:
            mute_idle_stations(net.cell_users, backlog_bits, power[n : n + 1])
        for m in range(power.shape[1]):
            best_reduction, best_bits = -1.0, 0.0
            for position in range(net.cell_users.shape[1]):
                k, bits = net.cell_users[m, position], 0.0
                if power[n, m] > 0 and backlog_bits[k] > 0:
                    rate = net.rate_per_nat * nats(power[n, m] * sinr_per_watt(gain, power, n, m, k))
                    bits = min(rate * frame_s, backlog_bits[k])
                if drift_reduction(backlog_bits[k], bits) > best_reduction:
                    best_reduction, best_bits, user[n, m] = drift_reduction(backlog_bits[k], bits), bits, k
            backlog_bits[user[n, m]] -= best_bits


@in_place
def mute_idle_stations(cell_users: Ints, queued_bits: Floats, power: Floats) -> None:
    """Switch off the stations whose queues are all empty."""
    for m in range(power.shape[1]):
        has_data = False
        for position in range(cell_users.shape[1]):
            has_data |= queued_bits[cell_users[m, position]] > 0
        if not has_data:
            _switch_off(power, m)


@inlined
def _switch_off(power: Floats, m: int) -> None:
    for n in range(len(power)):
        power[n, m] = 0.0


@in_place
def _serve(
    net: Network,
    frame_s: float,
    mutes_empty_slots: bool,
    gain: Floats,
    power: Floats,
    user: Ints,
    queued_bits: Floats,
    rate: Floats,
) -> None:
    """Drain `queued_bits` (K,), and write each slot's `rate`, which counts delivered bits only."""
    for n in range(len(power)):
        if mutes_empty_slots:
            for m in range(power.shape[1]):
                if queued_bits[user[n, m]] <= 0:
                    power[n, m] = 0.0
        for m in range(power.shape[1]):
            k, bits = user[n, m], 0.0
            if power[n, m] > 0:
                sinr = power[n, m] * sinr_per_watt(gain, power, n, m, k)
                bits = min(net.rate_per_nat * nats(sinr) * frame_s, queued_bits[k])
            queued_bits[k] -= bits
            rate[n, m] = bits / frame_s


@in_place
def _consume(net: Network, idle_share: Floats, power: Floats, consumed_w: Floats) -> None:
    """Write the consumed powers. A station that sends nothing draws only its `idle_share` (M,) of θ."""
    for m in range(power.shape[1]):
        share = 1.0 if station_total(power, m) > 0 else idle_share[m]
        for n in range(len(power)):
            consumed_w[n, m] = share * net.static_w[n, m] + net.amplifier[n, m] * power[n, m]
