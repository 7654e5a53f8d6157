"""A lower bound on a cell's cost that is convex in the backlog, since a packet delays the packets behind it.

Part of the static cost is charged to the slots in use, which decouples the users' queues. A queue's cost to
go is bounded below by the maximum of lines, price × backlog − offset. The prices are a grid of slopes, or
marginal costs of backlog. The waking problem, a dynamic programme over the station's sleep, then adds the
rest of the static cost and the regrets of not sending. docs/optimum.md has the proof.

In the kernels a backlog is in packets, and the unit of cost is one packet's waiting for one frame.
"""

import math

import numpy as np

from ee_baselines.tasks.traffic import waking
from ee_baselines.tasks.traffic.bounds.cell import Cell
from ee_gym.support.checks import Floats
from ee_gym.support.jit import compiled, in_place, inlined

MAX_USERS, MAX_FRAMES = 20, 10_000
"""Beyond these, a cell has only the linear bound."""
MAX_STATES, COUNTED_USERS = 40, 5
"""A state of the waking problem counts the packets that arrived since the station last sent, for each of
`COUNTED_USERS` users. The counts are capped so that there are at most `MAX_STATES` states."""
UNCHARGED_COSTS = (2.0, 1.0, 0.7)
"""The part of a frame's static cost that is not charged to its slots, in multiples of the cost of micro
sleep. Each gives a bound, and the best one counts."""
PRICES: Floats = np.concatenate([np.arange(0, 16, 0.25), np.arange(16.0, 512)])
"""A frame of waiting adds 1 to a line's slope, which is then on the grid again."""
MAX_BURSTS = 8
"""Lines are kept for backlogs up to this many times the packets of a frame with arrivals."""


def applies(cell: Cell) -> bool:
    """Whether the bound holds and is affordable. The proof needs 0 < backlog price < drop price."""
    n_frames, _, n_users = cell.gain.shape
    is_small = n_users <= MAX_USERS and n_frames <= MAX_FRAMES
    return is_small and _unit_cost(cell) > 0 and cell.traffic.backlog_price < cell.traffic.drop_price


def convex_bound(cell: Cell) -> float:
    on_cost, micro_cost = cell.station.on_cost, cell.station.rest_cost[0]
    return max(bound_at(cell, max(on_cost - multiple * micro_cost, 0)) for multiple in UNCHARGED_COSTS)


def bound_at(cell: Cell, band_cost: float) -> float:
    """Return the bound when each slot in use is charged `band_cost` / N ≥ 0, out of the static cost."""
    traffic, (n_frames, _, n_users) = cell.traffic, cell.gain.shape
    mean_packets, n_counted = cell.arrival_bits / traffic.packet_bits, min(n_users, COUNTED_USERS)
    # Counts stay below the buffer's size, so a queue that has dropped a packet still holds its count.
    n_counts = min(int(MAX_STATES ** (1 / n_counted)), traffic.queue_packets)
    queue_costs, regrets = zip(*(_queue(cell, k, band_cost, n_counts) for k in range(n_users)), strict=True)

    counted = np.argsort(-mean_packets * np.sum(regrets, axis=(1, 2)), kind="stable")[:n_counted]
    chain: np.ndarray = np.ones((1, 1))
    if n_counts > 1:
        for k in counted:
            chain = np.kron(chain, waking.arrival_chain(mean_packets[k], 1, np.arange(float(n_counts)))[0])
    counts = np.indices((n_counts,) * n_counted).reshape(n_counted, -1)  # of each user in each state
    holding_cost = np.sum([regrets[k][:, count] for k, count in zip(counted, counts, strict=True)], axis=0)
    send_cost = np.full(n_frames, cell.station.on_cost - band_cost)
    choices = waking.best_choices(cell.station, chain, send_cost, holding_cost)
    return sum(queue_costs) + choices.wake[0, 0]  # The station starts awake, with all counts at 0.


def _unit_cost(cell: Cell) -> float:
    """Return the cost of one packet that waits for one frame."""
    return cell.traffic.backlog_price * cell.traffic.packet_bits / 1e6


def _queue(cell: Cell, k: int, band_cost: float, n_counts: int) -> tuple[float, Floats]:
    """Return user k's least cost if its station may always send, and its regret (frames, counts).

    The regret is the extra cost of a frame in which the station does not send, by the packets in the queue.
    """
    traffic, unit, (n_frames, n_slots, _) = cell.traffic, _unit_cost(cell), cell.gain.shape
    regret, mean_packets = np.zeros((n_frames, n_counts)), cell.arrival_bits[k] / traffic.packet_bits
    if mean_packets == 0:
        return 0.0, regret
    # At these prices a dropped packet costs no less than an admitted one.
    prices = PRICES[traffic.backlog_price * (PRICES + 1) <= traffic.drop_price]
    with np.errstate(divide="ignore", over="ignore"):
        log_prices, watt_cost, slot_cost = np.log(prices), cell.watt_cost / unit, band_cost / n_slots / unit
    slots = cell.limit_w.copy(), watt_cost, slot_cost, cell.bits_per_nat / traffic.packet_bits
    cost = _solve_queue(prices, log_prices, cell.gain[..., k].copy(), slots, mean_packets, regret)
    return unit * cost, unit * regret


@compiled
def _solve_queue(
    prices: Floats,
    log_prices: Floats,
    gain: Floats,
    slots: tuple[Floats, Floats, float, float],
    mean_packets: float,
    regret: Floats,
) -> float:
    """Run backward induction on the lines' offsets. Fill `regret`, and return an empty queue's cost."""
    # The offsets of the lines for the backlog before a frame's sending, and after it.
    before, after, n_lines = np.zeros(len(prices)), np.zeros(len(prices)), 1
    for frame in range(len(gain) - 1, -1, -1):
        n_lines = _add_arrivals(prices, before, n_lines, mean_packets, after)
        for line in range(n_lines):
            before[line] = after[line]
        _add_profits(prices[:n_lines], log_prices, gain[frame], slots, before)
        for count in range(regret.shape[1]):
            if_silent = if_sending = -math.inf
            for line in range(n_lines):
                if_silent = max(if_silent, prices[line] * count - after[line])
                if_sending = max(if_sending, prices[line] * count - before[line])
            regret[frame, count] = if_silent - if_sending
    return -before[0]


@in_place
def _add_arrivals(
    prices: Floats, offsets: Floats, n_lines: int, mean_packets: float, tangents: Floats
) -> int:
    """Fill `tangents` with the offsets of tangents to the cost of leaving a backlog x; return their number.

    The next frame's cost to go V has `n_lines` of `offsets`, and the cost of leaving x is

        x + mean_packets + (1 − probability) V(x) + probability V(x + burst),

    where any packets arrive with `probability`, and `burst` is their mean number when they do. By Jensen's
    inequality this is at most the mean cost under Poisson arrivals.
    """
    probability = -math.expm1(-mean_packets)
    burst = mean_packets / probability
    x, near, far, n_tangents = 0.0, 0, 0, 0  # V follows line `near` at x, and line `far` at x + burst.
    near_end = _line_end(prices, offsets, n_lines, 0)
    far_end = near_end - burst
    while n_tangents < len(prices) and x <= MAX_BURSTS * burst:
        price, slope = prices[n_tangents], 1 + prices[near] + probability * (prices[far] - prices[near])
        if slope >= price and min(near_end, far_end) > x:
            at_near, at_far = prices[near] * x - offsets[near], prices[far] * (x + burst) - offsets[far]
            tangents[n_tangents] = price * x - (x + mean_packets + at_near + probability * (at_far - at_near))
            n_tangents += 1
        elif near_end < far_end:
            x, near = max(x, near_end), near + 1
            near_end = _line_end(prices, offsets, n_lines, near)
        else:
            x, far = max(x, far_end), far + 1
            far_end = _line_end(prices, offsets, n_lines, far) - burst
    return n_tangents


@inlined
def _line_end(prices: Floats, offsets: Floats, n_lines: int, line: int) -> float:
    """Return the backlog at which the next line overtakes `line`. The offsets are convex in the price."""
    if line + 1 >= n_lines:
        return math.inf
    return (offsets[line + 1] - offsets[line]) / (prices[line + 1] - prices[line])


@in_place
def _add_profits(
    prices: Floats,
    log_prices: Floats,
    gain: Floats,
    slots: tuple[Floats, Floats, float, float],
    offsets: Floats,
) -> None:
    """Add to each offset the most that a frame with the gains (N,) earns at its price, by water-filling."""
    limit_w, watt_cost, slot_cost, packets_per_nat = slots
    for n in range(len(gain)):
        if gain[n] == 0:
            continue
        log_snr_per_price = np.log(gain[n] * packets_per_nat / watt_cost[n])
        floor_cost, max_cost = watt_cost[n] / gain[n], watt_cost[n] * limit_w[n]
        max_nats = math.log1p(limit_w[n] * gain[n])
        for line in range(1, len(prices)):  # A price of 0 earns nothing.
            nat_price = prices[line] * packets_per_nat
            nats = min(max(log_prices[line] + log_snr_per_price, 0.0), max_nats)
            power_cost = min(max(nat_price - floor_cost, 0.0), max_cost)
            offsets[line] += max(nat_price * nats - power_cost - slot_cost, 0.0)
