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

LOW, HIGH = 0, 1
"""The indices of the two ends of a range."""


class Subcarrier(NamedTuple):
    """One subcarrier's data and scratch arrays, by cell m and by the cell's member s, of which it has S."""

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
    candidates: Ints  # (M, S) first the members that may be best somewhere in the box, likeliest first
    n_candidates: Ints  # (M,)
    leakage: Floats  # (2, M) the least and the most that a watt's interference costs the other cells
    planes: Floats  # (M + 1, M + 1) a plane above each cell's term, and a scratch row
    by_axis: Floats  # (2, M) scratch


@helper
def subcarrier_of(net: Network, objective: int, gain: Floats, cost: Floats, n: int) -> Subcarrier:
    n_cells, n_members = shape = net.cell_users.shape
    direct, weight, cross = np.empty(shape), np.empty(shape), np.empty((n_cells, n_members, n_cells))
    for m, member, j in np.ndindex(cross.shape):
        k = net.cell_users[m, member]
        direct[m, member], weight[m, member] = gain[n, m, k], net.weights[n, k]
        cross[m, member, j] = 0.0 if j == m else gain[n, j, k]
    ranks = net.weights_rank_users and objective in (SUM_EE, PROD_EE)
    given = direct, cross, weight, net.static_w[n], net.amplifier[n], net.limit_w[n], cost[n]
    by_member = np.empty((2, n_cells, n_members)), np.empty(shape, np.int64), np.empty(n_cells, np.int64)
    by_cell = np.empty((2, n_cells)), np.empty((n_cells + 1, n_cells + 1)), np.empty((2, n_cells))
    return Subcarrier(objective, net.rate_per_nat, ranks, *given, *by_member, *by_cell)


@inlined
def noise_at(sub: Subcarrier, m: int, member: int, power: Floats) -> float:
    noise = 1.0
    for j in range(len(power)):
        noise += sub.cross[m, member, j] * power[j]
    return noise


@inlined
def consumed_w(sub: Subcarrier, m: int, power: Floats) -> float:
    return sub.static_w[m] + sub.amplifier[m] * power[m]


@inlined
def cell_term(sub: Subcarrier, m: int, power: Floats) -> float:
    """Return the true term of the best of cell m's candidate users at `power` (M,)."""
    best = -math.inf
    for rank in range(sub.n_candidates[m]):
        member = sub.candidates[m, rank]
        rate = sub.rate_per_nat * nats(power[m] * sub.direct[m, member] / noise_at(sub, m, member, power))
        best = max(best, slot_term(sub.objective, sub.weight[m, member], rate, consumed_w(sub, m, power)))
    return best


@inlined
def reset_candidates(sub: Subcarrier) -> None:
    """Make every user a candidate for its cell's slot."""
    for m in range(len(sub.cost)):
        sub.n_candidates[m] = sub.direct.shape[1]
        for member in range(sub.direct.shape[1]):
            sub.candidates[m, member] = member


@inlined
def prune_candidates(sub: Subcarrier, low: Floats, high: Floats) -> None:
    """Bound each candidate's noise over the box, and drop the candidates that the likeliest dominates."""
    for m in range(len(low)):
        best = -1.0
        for rank in range(sub.n_candidates[m]):
            member = sub.candidates[m, rank]
            least, most = noise_at(sub, m, member, low), noise_at(sub, m, member, high)
            sub.noise[LOW, m, member], sub.noise[HIGH, m, member] = least, most
            metric = sub.direct[m, member] / (least + most)
            if metric > best:
                best, sub.candidates[m, rank], sub.candidates[m, 0] = metric, sub.candidates[m, 0], member
        count = 1
        for rank in range(1, sub.n_candidates[m]):
            if not _dominates(sub, m, sub.candidates[m, 0], sub.candidates[m, rank], low, high):
                sub.candidates[m, count] = sub.candidates[m, rank]
                count += 1
        sub.n_candidates[m] = count


@inlined
def _dominates(sub: Subcarrier, m: int, one: int, other: int, low: Floats, high: Floats) -> bool:
    """Whether member `one` is at least as good as member `other` everywhere in the box.

    The first SINR exceeds the second where a function that is linear in the powers is positive.
    """
    heavier_by = sub.weight[m, one] - sub.weight[m, other] if sub.weights_rank_users else 0.0
    if heavier_by < 0 or (heavier_by > 0 and sub.objective == PROD_EE):
        return False
    margin = sub.direct[m, one] - sub.direct[m, other]
    for j in range(len(low)):
        slope = sub.direct[m, one] * sub.cross[m, other, j] - sub.direct[m, other] * sub.cross[m, one, j]
        margin += min(slope * low[j], slope * high[j])
    return margin >= 0
