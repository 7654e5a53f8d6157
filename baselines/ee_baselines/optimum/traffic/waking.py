"""Dynamic programming on one station's total backlog, in a model where a frame of sending empties it.

Backlogs lie on a grid of Q points from 0. Leading axes, written "...", hold independent stations.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.stats import poisson

from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats, Ints
from ee_gym.tasks.traffic import Traffic
from ee_gym.tasks.traffic_sleep import levels_of

GRID_POINTS = 64


class Station(NamedTuple):
    """What its states cost, in the reward's unit."""

    on_cost: float  # of a frame in which it sends, without the radiated power
    rest_cost: Floats  # (1 + L,) of a frame at each level, from micro sleep on
    entry_cost: Floats  # (1 + L,)
    wake_frames: Ints  # (1 + L,)


def on_costs(scenario: Scenario, traffic: Traffic) -> Floats:
    """(M,)"""
    return traffic.energy_price * scenario.frame_s * scenario.network.static_power_w.sum(axis=0)


def station_of(traffic: Traffic, frame_s: float, on_cost: float, n_levels: int | None = None) -> Station:
    """With all levels, or the first `n_levels`."""
    levels, used = levels_of(traffic.sleep_levels, traffic.sleep_fraction, frame_s), slice(n_levels)
    rest_cost, entry_cost = on_cost * levels.power[used], on_cost * levels.entry_power[used]
    return Station(on_cost, rest_cost, entry_cost, levels.wake_frames[used])


def reach_bits(traffic: Traffic, station: Station, arrival_bits: float) -> float:
    """A backlog that a station which wakes in good time seldom reaches. `arrival_bits` come in a frame."""
    cycle_cost, bit_price = station.on_cost + station.entry_cost.max(), traffic.backlog_price / 1e6
    batch_bits = math.sqrt(2 * cycle_cost * arrival_bits / bit_price) if bit_price else math.inf
    return 2 * (batch_bits + arrival_bits * (1 + station.wake_frames.max())) + 4 * traffic.packet_bits


def arrival_chain(arrival_bits: float, packet_bits: float, grid: Floats) -> tuple[Floats, Floats]:
    """One frame's arrivals: the chances (Q, Q) to go from a column's backlog to a row's, and the mean bits
    (Q,) beyond the grid. What falls between two points is split between them so that its mean is kept.
    """
    mean, size = arrival_bits / packet_bits, len(grid)
    # The Poisson tails in closed form, since the counts themselves may be too many to list.
    marks = np.arange(size + 1) * grid[1] / packet_bits  # in packets
    chance_above, mean_above = poisson.sf(np.floor(marks), mean), mean * poisson.sf(np.floor(marks) - 1, mean)
    # The chance to move more than j points: all that lies beyond mark j + 1, and a share of what is between.
    shared = (marks[:-1] * np.diff(chance_above) - np.diff(mean_above)) / marks[1]
    jump = np.maximum(-np.diff(chance_above[1:] + shared, prepend=1, append=0), 0)
    chain, start = np.zeros((size, size)), np.arange(size)
    np.add.at(chain, (np.minimum(np.arange(size + 1)[:, None] + start, size - 1), start), np.c_[jump])
    return chain, packet_bits * (mean_above - marks * chance_above)[size - 1 :: -1]


class Choices(NamedTuple):
    """The least expected cost of all frames, after each choice in the first."""

    send: Floats  # (..., 1)
    stay: Floats  # (..., 1 + L, Q) at a level, without the cost of entering it
    wake: Floats  # (..., 1 + L, Q) from a level; row 0 is the best that an awake station can do


def best_choices(station: Station, chain: Floats, send_cost: Floats, keep_cost: Floats) -> Choices:
    """`send_cost` (frames, ...) is that of a frame of sending, and `keep_cost` (frames, ..., Q) that of the
    backlog which a frame leaves. The latter must be one vector (Q,) times a factor that never rises.
    """
    n_frames, size = len(send_cost), len(chain)
    delays = [min(int(frames), n_frames + 1) for frames in station.wake_frames]
    # Waking is one jump over its frames: where it leads, and the sum of the chances on the way.
    jumps = [_powers(chain, frames) for frames in delays]
    value = np.zeros((*send_cost.shape[1:], len(delays), size))
    awake = deque([value[..., 0, :]], maxlen=max(delays) + 1)  # by the frames from now
    for frame in reversed(range(n_frames)):
        ahead = (value.reshape(-1, size) @ chain).reshape(value.shape)
        stay = ahead + station.rest_cost[:, None] + keep_cost[frame, ..., None, :]
        send = send_cost[frame, ..., None] + ahead[..., 0, :1] + keep_cost[frame, ..., :1]
        awake.appendleft(np.minimum((stay + station.entry_cost[:, None]).min(axis=-2), send))
        wake = np.full(value.shape, np.inf)  # To start waking too late is no better than to stay.
        for level, (frames, (jump, on_the_way)) in enumerate(zip(delays, jumps, strict=True)):
            if frames == 0:
                wake[..., level, :] = awake[0]
            elif frame + frames <= n_frames:
                waiting = frames * station.rest_cost[level] + keep_cost[frame + frames - 1] @ on_the_way
                wake[..., level, :] = waiting + awake[frames] @ jump
        value = np.minimum(stay, wake)
    return Choices(send, stay, wake)


def _powers(chain: Floats, frames: int) -> tuple[Floats, Floats]:
    """The chain to the power of `frames`, and the sum of its lower powers."""
    one, zero = np.eye(len(chain)), np.zeros(chain.shape)
    total, _ = np.vsplit(np.linalg.matrix_power(np.block([[chain, one], [zero, one]]), frames), 2)
    jump, on_the_way = np.hsplit(total, 2)
    return jump.copy(), on_the_way.copy()
