"""Packet arrivals, finite queues, sleeping stations, and the scheduler that knows about them."""

import numpy as np
from numpy.typing import ArrayLike

from ee_gym.checks import Floats, Ints
from ee_gym.jit import compiled, in_place, inlined
from ee_gym.kernels import Network, nats, network_of, sinr_per_watt, station_total
from ee_gym.metrics import check_power, membership
from ee_gym.problem import Problem
from ee_gym.scenario import Scenario


def capacity_bits(scenario: Scenario) -> int:
    return scenario.queue_packets * scenario.packet_bits


def draw_arrivals(scenario: Scenario, count: int, rng: np.random.Generator) -> Ints:
    """(count, K) Poisson packet counts."""
    mean = (scenario.arrival_rate_bps or 0) * scenario.frame_s / scenario.packet_bits
    return rng.poisson(mean, (count, len(scenario.serving)))


def admit(scenario: Scenario, queued_bits: Floats, packets: Ints) -> tuple[Floats, Floats]:
    """The queues after the arrivals, and the bits of the packets that found no room."""
    room = np.floor((capacity_bits(scenario) - queued_bits) / scenario.packet_bits)
    admitted: Floats = np.minimum(packets, room)
    return queued_bits + admitted * scenario.packet_bits, (packets - admitted) * scenario.packet_bits


def cell_costs(scenario: Scenario, info: dict[str, np.ndarray]) -> Floats:
    """(..., M) what a frame cost each cell. The reward is minus their sum."""
    energy_j = info["slot_consumed_power_w"].sum(axis=-2) * scenario.frame_s
    per_user = (
        scenario.backlog_price * info["queued_bits"] + scenario.drop_price * info["dropped_bits"]
    ) / 1e6
    return scenario.energy_price * energy_j + (per_user[..., None, :] * membership(scenario.serving)).sum(
        axis=-1
    )


def schedule_by_backlog(
    scenario: Scenario, problem: Problem, power_w: ArrayLike, queued_bits: Floats
) -> Ints:
    """(..., N, M) the users that `schedule_queues` picks, for a batch of frames and their queues (..., K)."""
    power, net = check_power(problem, power_w), network_of(problem)
    batch, user = power.shape[:-2], np.empty(power.shape, np.int64)
    gain, queues = (
        np.broadcast_to(problem.gain, (*batch, *scenario.shape)),
        np.broadcast_to(queued_bits, (*batch, scenario.shape[2])),
    )
    for frame in np.ndindex(batch):
        radiated = power[frame].copy()
        mute_idle_stations(net.cell_users, queues[frame], radiated)
        schedule_queues(
            net, scenario.frame_s, gain[frame].copy(), radiated, queues[frame].copy(), user[frame]
        )
    return user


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
