"""One frame with queues, compiled: the scheduler that knows about them, serving, and sleeping."""

import numpy as np

from ee_gym.model.kernels import Network, measure_sinr, nats, sinr_per_watt, station_total
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled, in_place, inlined
from ee_gym.tasks.actions import read_powers, read_users
from ee_gym.tasks.outcome import Outcome, add_up, empty_outcome, measure_slots


@compiled
def play_queued_frames(
    net: Network,
    agent_schedules: bool,
    frame_s: float,
    sleep_fraction: float,
    actions: Floats,
    gain_blocks: Floats,
    expected_blocks: Floats,
    block_start: Ints,
    clock: int,
    queued_bits: Floats,
) -> Outcome:
    """Play each row's present frame, draining `queued_bits` (E, K)."""
    outcome, sinr = empty_outcome(net, len(actions)), np.empty(net.limit_w.shape)
    _, slots, users, _ = outcome
    for row in range(len(actions)):
        now, queues = clock - block_start[row], queued_bits[row]
        power, rate, consumed_w, user = slots[0, row], slots[1, row], slots[2, row], users[row]
        read_powers(net, actions[row], power)
        mute_idle_stations(net.cell_users, queues, power)
        if agent_schedules:
            read_users(net, actions[row], user)
        else:
            schedule_queues(net, frame_s, expected_blocks[row, now], power, queues.copy(), user)
        measure_sinr(gain_blocks[row, now], power, user, sinr)
        measure_slots(net, power, sinr, rate, consumed_w)
        serve(frame_s, user, rate, queues)
        sleep(sleep_fraction, power, consumed_w)
        add_up(net, power, user, rate, consumed_w, outcome, row)
    return outcome


@inlined
def relief(backlog_bits: float, bits: float) -> float:
    """How far serving `bits` lowers the square of a backlog."""
    return bits * (2 * backlog_bits - bits)


@compiled
def schedule_queues(
    net: Network, frame_s: float, gain: Floats, power: Floats, backlog_bits: Floats, user: Ints
) -> None:
    """Give each slot in turn to the user whose squared backlog it lowers most.

    This is the max-weight rule, backlog × rate, except that it never spends a slot on bits that
    earlier slots have carried. `backlog_bits` (K,) is drained as it goes.
    """
    for n in range(len(power)):
        for m in range(power.shape[1]):
            best_relief, best_bits = -1.0, 0.0
            for seat in range(net.cell_users.shape[1]):
                k, bits = net.cell_users[m, seat], 0.0
                if power[n, m] > 0 and backlog_bits[k] > 0:
                    rate = net.rate_per_nat * nats(power[n, m] * sinr_per_watt(gain, power, n, m, k))
                    bits = min(rate * frame_s, backlog_bits[k])
                if relief(backlog_bits[k], bits) > best_relief:
                    best_relief, best_bits, user[n, m] = relief(backlog_bits[k], bits), bits, k
            backlog_bits[user[n, m]] -= best_bits


@in_place
def mute_idle_stations(cell_users: Ints, queued_bits: Floats, power: Floats) -> None:
    """A station whose queues are all empty has nothing to send."""
    for m in range(power.shape[1]):
        has_data = False
        for seat in range(cell_users.shape[1]):
            has_data |= queued_bits[cell_users[m, seat]] > 0
        for n in range(len(power)):
            power[n, m] *= has_data


@in_place
def serve(frame_s: float, user: Ints, rate: Floats, queued_bits: Floats) -> None:
    """Drain `queued_bits` (K,), and cut each slot's `rate` to what it really carried."""
    for n, m in np.ndindex(user.shape):
        bits = min(rate[n, m] * frame_s, queued_bits[user[n, m]])
        queued_bits[user[n, m]] -= bits
        rate[n, m] = bits / frame_s


@in_place
def sleep(sleep_fraction: float, power: Floats, consumed_w: Floats) -> None:
    """Cut the static power of the stations that send nothing."""
    for m in range(power.shape[1]):
        if station_total(power, m) == 0:
            for n in range(len(power)):
                consumed_w[n, m] *= sleep_fraction
