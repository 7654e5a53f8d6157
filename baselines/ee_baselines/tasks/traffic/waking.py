"""Dynamic programming on one station's total backlog, in a model where a frame of sending empties it.

Backlogs lie on a grid of Q points from 0.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import poisson

from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled
from ee_gym.tasks.traffic.sleep import levels_of
from ee_gym.tasks.traffic.task import Traffic

GRID_POINTS = 64


class Station(NamedTuple):
    """The costs of a station's states, in the reward's unit, and its times to wake from L sleep levels."""

    on_cost: float  # of a frame in which it sends, without the radiated power
    rest_cost: Floats  # (1 + L,) of a frame at each level, from micro sleep on
    entry_cost: Floats  # (1 + L,)
    wake_frames: Ints  # (1 + L,)


def on_costs(scenario: Scenario, traffic: Traffic) -> Floats:
    """Return each station's static cost (M,) of a frame in which it sends."""
    return traffic.energy_price * scenario.frame_s * scenario.problem_template.static_power_w.sum(axis=0)


def station_of(traffic: Traffic, frame_s: float, on_cost: float, n_levels: int | None = None) -> Station:
    """Return the `Station` with all sleep levels, or with only the first `n_levels`."""
    levels, used = levels_of(traffic.sleep_levels, traffic.sleep_fraction, frame_s), slice(n_levels)
    rest_cost, entry_cost = on_cost * levels.power[used], on_cost * levels.entry_power[used]
    return Station(on_cost, rest_cost, entry_cost, levels.wake_frames[used])


def grid_top_bits(traffic: Traffic, station: Station, arrival_bits: float) -> float:
    """Return a backlog that a station which wakes in time seldom exceeds, at `arrival_bits` a frame."""
    cycle_cost, bit_price = station.on_cost + station.entry_cost.max(), traffic.backlog_price / 1e6
    batch_bits = math.sqrt(2 * cycle_cost * arrival_bits / bit_price) if bit_price else math.inf
    return 2 * (batch_bits + arrival_bits * (1 + station.wake_frames.max())) + 4 * traffic.packet_bits


def arrival_chain(arrival_bits: float, packet_bits: float, grid: Floats) -> tuple[Floats, Floats]:
    """Return the transition matrix (Q, Q) of one frame's arrivals, and the mean bits (Q,) beyond the grid.

    An entry is the probability to go from its column's backlog to its row's. A backlog between two grid
    points is split between them so that its mean is kept.
    """
    mean, size = arrival_bits / packet_bits, len(grid)
    # The Poisson tails in closed form, since the counts themselves may be too many to list.
    grid_packets = np.arange(size + 1) * grid[1] / packet_bits  # in packets
    probability_above = poisson.sf(np.floor(grid_packets), mean)
    mean_above = mean * poisson.sf(np.floor(grid_packets) - 1, mean)
    # P(a move of over j points): all beyond point j + 1, and a share of what lies between j and j + 1.
    shared = (grid_packets[:-1] * np.diff(probability_above) - np.diff(mean_above)) / grid_packets[1]
    jump = np.maximum(-np.diff(probability_above[1:] + shared, prepend=1, append=0), 0)
    chain, start = np.zeros((size, size)), np.arange(size)
    np.add.at(chain, (np.minimum(np.arange(size + 1)[:, None] + start, size - 1), start), np.c_[jump])
    return chain, packet_bits * (mean_above - grid_packets * probability_above)[size - 1 :: -1]


class Choices(NamedTuple):
    """The least expected cost of all frames, after each choice in the first."""

    send: float
    stay: Floats  # (1 + L, Q) at a level, without the cost of entering it
    wake: Floats  # (1 + L, Q) from a level; row 0 is the best that an awake station can do


def best_choices(station: Station, chain: Floats, send_cost: Floats, holding_cost: Floats) -> Choices:
    """Solve the waking problem by backward induction.

    `send_cost` (frames,) is the cost of a frame of sending, and `holding_cost` (frames, Q) is the cost of the
    backlog that a frame leaves.
    """
    wake_frames = np.minimum(station.wake_frames, len(send_cost) + 1)
    jumps = np.stack([np.linalg.matrix_power(chain, frames) for frames in wake_frames.tolist()])
    stay, wake = np.empty((2, len(wake_frames), len(chain)))
    # Copies have one layout, so the kernel is compiled once.
    costs = send_cost.copy(), holding_cost.copy(), station.rest_cost.copy(), station.entry_cost.copy()
    send = _backward_induction(chain.copy(), jumps, *costs, wake_frames, stay, wake)
    return Choices(send, stay, wake)


@compiled
def _backward_induction(
    chain: Floats,
    jumps: Floats,
    send_cost: Floats,
    holding_cost: Floats,
    rest_cost: Floats,
    entry_cost: Floats,
    wake_frames: Ints,
    stay: Floats,
    wake: Floats,
) -> float:
    """Fill `stay` and `wake` of `Choices`, and return its `send`.

    Waking takes several frames, whose transition matrices are multiplied in `jumps` (1 + L, Q, Q). It costs
    as much as holding the backlog to the episode's end, plus the difference that being awake then makes.
    """
    n_frames, (n_levels, size), send = len(send_cost), stay.shape, 0.0
    value, holding_to_end = np.zeros((n_levels, size)), np.zeros((1, size))
    difference = np.zeros((n_frames + 1, size))
    for frame in range(n_frames - 1, -1, -1):
        ahead, holding_to_end = value @ chain, holding_to_end @ chain
        send = send_cost[frame] + holding_cost[frame, 0] + ahead[0, 0]
        for q in range(size):
            awake = send
            for level in range(n_levels):
                stay[level, q] = rest_cost[level] + holding_cost[frame, q] + ahead[level, q]
                awake = min(awake, entry_cost[level] + stay[level, q])
            holding_to_end[0, q] += holding_cost[frame, q]
            difference[frame, q] = awake - holding_to_end[0, q]
            for level in range(n_levels):
                # To start waking too late is no better than to stay.
                wake[level, q] = awake if wake_frames[level] == 0 else np.inf
        for level in range(n_levels):
            woken = frame + wake_frames[level]
            if frame < woken <= n_frames:
                expected = difference[woken : woken + 1] @ jumps[level]
                for q in range(size):
                    wake[level, q] = (
                        wake_frames[level] * rest_cost[level] + holding_to_end[0, q] + expected[0, q]
                    )
            for q in range(size):
                value[level, q] = min(stay[level, q], wake[level, q])
    return send
