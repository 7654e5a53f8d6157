"""One subcarrier as branch and bound sees it, and what is known of its users within a box of powers.

The score is  Σ_m (the best user's term in cell m − cost[m] · p[m]),  where a term is what the slot adds to
the objective. A box is `low` and `high`, both (M,).
"""

import math
from typing import NamedTuple

import numpy as np

from ee_gym.model.kernels import PROD_EE, SUM_EE, Network, nats, slot_term
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import helper, inlined


class Subcarrier(NamedTuple):
    """By cell m and by seat s in the cell, with room to work in."""

    objective: int
    rate_per_nat: float
    weights_rank_users: bool
    direct: Floats  # (M, S)
    cross: Floats  # (M, S, M), 0 for the user's own station
    weight: Floats  # (M, S)
    static_w: Floats  # (M,) and so are the next three
    amplifier: Floats
    limit_w: Floats
    cost: Floats  # the price of a radiated watt
    noise: Floats  # (2, M, S) the least and the most noise plus interference in the box
    contenders: Ints  # (M, S) first the seats that may be best somewhere in the box, from the likeliest on
    n_contenders: Ints  # (M,)
    leakage: Floats  # (2, M) the least and the most that a watt takes from the other cells
    planes: Floats  # (M + 1, M + 1) above each cell's term, and a spare: the rise along each axis; the base
    by_axis: Floats  # (2, M) spare


@helper
def subcarrier_of(net: Network, objective: int, gain: Floats, cost: Floats, n: int) -> Subcarrier:
    n_cells, n_seats = seats = net.cell_users.shape
    direct, weight, cross = np.empty(seats), np.empty(seats), np.empty((n_cells, n_seats, n_cells))
    for m, seat, j in np.ndindex(cross.shape):
        k = net.cell_users[m, seat]
        direct[m, seat], weight[m, seat] = gain[n, m, k], net.weights[n, k]
        cross[m, seat, j] = gain[n, j, k] * (j != m)
    ranks = net.weights_rank_users and objective in (SUM_EE, PROD_EE)
    given = direct, cross, weight, net.static_w[n], net.amplifier[n], net.limit_w[n], cost[n]
    by_seat = np.empty((2, n_cells, n_seats)), np.empty(seats, np.int64), np.empty(n_cells, np.int64)
    by_cell = np.empty((2, n_cells)), np.empty((n_cells + 1, n_cells + 1)), np.empty((2, n_cells))
    return Subcarrier(objective, net.rate_per_nat, ranks, *given, *by_seat, *by_cell)


@inlined
def noise_at(sub: Subcarrier, m: int, seat: int, power: Floats) -> float:
    noise = 1.0
    for j in range(len(power)):
        noise += sub.cross[m, seat, j] * power[j]
    return noise


@inlined
def consumed_w(sub: Subcarrier, m: int, power: Floats) -> float:
    return sub.static_w[m] + sub.amplifier[m] * power[m]


@inlined
def cell_term(sub: Subcarrier, m: int, power: Floats) -> float:
    """The true term of the best of cell m's contenders at `power` (M,)."""
    best = -math.inf
    for place in range(sub.n_contenders[m]):
        seat = sub.contenders[m, place]
        rate = sub.rate_per_nat * nats(power[m] * sub.direct[m, seat] / noise_at(sub, m, seat, power))
        best = max(best, slot_term(sub.objective, sub.weight[m, seat], rate, consumed_w(sub, m, power)))
    return best


@inlined
def admit_everyone(sub: Subcarrier) -> None:
    for m in range(len(sub.cost)):
        sub.n_contenders[m] = sub.direct.shape[1]
        for seat in range(sub.direct.shape[1]):
            sub.contenders[m, seat] = seat


@inlined
def survey(sub: Subcarrier, low: Floats, high: Floats) -> None:
    """Find the contenders' noise, and drop those whom the likeliest one beats all over the box."""
    for m in range(len(low)):
        best = -1.0
        for place in range(sub.n_contenders[m]):
            seat = sub.contenders[m, place]
            least, most = noise_at(sub, m, seat, low), noise_at(sub, m, seat, high)
            sub.noise[0, m, seat], sub.noise[1, m, seat] = least, most
            merit = sub.direct[m, seat] / (least + most)
            if merit > best:
                best, sub.contenders[m, place], sub.contenders[m, 0] = merit, sub.contenders[m, 0], seat
        count = 1
        for place in range(1, sub.n_contenders[m]):
            sub.contenders[m, count] = sub.contenders[m, place]
            count += not _beats(sub, m, sub.contenders[m, 0], sub.contenders[m, place], low, high)
        sub.n_contenders[m] = count


@inlined
def _beats(sub: Subcarrier, m: int, one: int, other: int, low: Floats, high: Floats) -> bool:
    """One SINR is above another where a function that is linear in the powers is positive."""
    heavier_by = (sub.weight[m, one] - sub.weight[m, other]) * sub.weights_rank_users
    if heavier_by < 0 or (heavier_by > 0 and sub.objective == PROD_EE):
        return False
    lead = sub.direct[m, one] - sub.direct[m, other]
    for j in range(len(low)):
        slope = sub.direct[m, one] * sub.cross[m, other, j] - sub.direct[m, other] * sub.cross[m, one, j]
        lead += min(slope * low[j], slope * high[j])
    return lead >= 0
