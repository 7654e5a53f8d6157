"""An upper bound on one subcarrier's score over a box of powers. docs/optimum.md has the proofs.

The score is  Σ_m (the best user's term in cell m − cost[m] · p[m]),  where a term is what the slot
adds to the objective. Each user's term is bounded by a plane. The maximum of planes is convex, so
the bound peaks at a corner of the box. Corner c has p[j] at its high end where bit j of c is set.
"""

import math
from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from ee_gym.model.kernels import PROD_EE, SUM_EE, Network, nats, slot_term
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import helper, inlined

MAX_CORNER_CELLS = 10
"""Beyond this there are too many corners to visit, and only the monotone bound is used."""


class Subcarrier(NamedTuple):
    """One subcarrier's data, by cell m and by seat s in the cell."""

    cells: Sized  # See `counters`.
    seats: Sized
    objective: int
    rate_per_nat: float
    direct: Floats  # (M, S)
    cross: Floats  # (M, S, M), 0 for the user's own station
    weight: Floats  # (M, S)
    static_w: Floats  # (M,)
    amplifier: Floats  # (M,)
    cost: Floats  # (M,) the price of a radiated watt
    weights_rank_users: bool


class Scratch(NamedTuple):
    rise: Floats  # (M,) how much a plane rises across the box along each axis
    plane: Floats  # (corners,) one user's plane
    cell_bound: Floats  # (M, corners) the highest of each cell's planes
    cell_seat: Ints  # (M, corners) whose plane that is
    noise: Floats  # (2, S) least and most noise plus interference
    blame: Floats  # (M,)


def counters(net: Network) -> tuple[Sized, Sized]:
    """Two things whose lengths are M and S.

    Numba knows a tuple's length when it compiles, and unrolls the loops over it. That pays for the
    paper's size; all others share one compilation.
    """
    n_cells, n_seats = net.cell_users.shape
    if n_cells == n_seats == 3:
        return (0, 1, 2), (0, 1, 2)
    return np.arange(n_cells), np.arange(n_seats)


@inlined
def count_corners(n_cells: int) -> int:
    return 1 << n_cells if n_cells <= MAX_CORNER_CELLS else 1


@helper
def subcarrier_of(
    net: Network, sizes: tuple[Sized, Sized], objective: int, gain: Floats, cost: Floats, n: int
) -> Subcarrier:
    n_cells, n_seats = net.cell_users.shape
    direct, weight = np.empty((n_cells, n_seats)), np.empty((n_cells, n_seats))
    cross = np.empty((n_cells, n_seats, n_cells))
    for m, seat, j in np.ndindex(cross.shape):
        k = net.cell_users[m, seat]
        direct[m, seat], weight[m, seat], cross[m, seat, j] = (
            gain[n, m, k],
            net.weights[n, k],
            gain[n, j, k] * (j != m),
        )
    ranks = net.weights_rank_users and objective in (SUM_EE, PROD_EE)
    return Subcarrier(
        sizes[0],
        sizes[1],
        objective,
        net.rate_per_nat,
        direct,
        cross,
        weight,
        net.static_w[n],
        net.amplifier[n],
        cost[n],
        ranks,
    )


@helper
def scratch_for(n_cells: int, n_seats: int) -> Scratch:
    n_corners = count_corners(n_cells)
    return Scratch(
        np.empty(n_cells),
        np.empty(n_corners),
        np.empty((n_cells, n_corners)),
        np.zeros((n_cells, n_corners), np.int64),
        np.empty((2, n_seats)),
        np.empty(n_cells),
    )


@inlined
def noise_at(sub: Subcarrier, m: int, seat: int, power: Floats) -> float:
    noise = 1.0
    for j in range(len(sub.cells)):
        noise += sub.cross[m, seat, j] * power[j]
    return noise


@inlined
def cell_term(sub: Subcarrier, m: int, power: Floats) -> float:
    """The true term of cell m's best user at `power` (M,)."""
    consumed_w = sub.static_w[m] + sub.amplifier[m] * power[m]
    best_term, best_sinr = -math.inf, 0.0
    for seat in range(len(sub.seats)):
        sinr = power[m] * sub.direct[m, seat] / noise_at(sub, m, seat, power)
        best_sinr = max(best_sinr, sinr)
        if sub.weights_rank_users:
            term = slot_term(sub.objective, sub.weight[m, seat], sub.rate_per_nat * nats(sinr), consumed_w)
            best_term = max(best_term, term)
    if sub.weights_rank_users:
        return best_term
    return slot_term(sub.objective, sub.weight[m, 0], sub.rate_per_nat * nats(best_sinr), consumed_w)


@inlined
def rate_plane(
    signal_low: float, signal_high: float, noise_low: float, noise_high: float
) -> tuple[float, float, float]:
    """A plane above ln(1 + signal/noise): its value at the low ends, and its slopes in the two."""
    if signal_high < noise_low:
        # A weak link. Bound the ratio itself, so that the error shrinks with the signal.
        sinr_low, per_noise = signal_low / noise_low, -signal_low / noise_low / noise_high
        touch = (signal_low + signal_high) / 2 / noise_low + per_noise * (noise_high - noise_low) / 2
        slope = 1 / (1 + touch)
        return nats(touch) + slope * (sinr_low - touch), slope / noise_low, slope * per_noise
    # ln(signal + noise) lies under its tangent, and ln(noise) over its secant.
    total_low, total_high = signal_low + noise_low, signal_high + noise_high
    # Near the logarithmic mean, where the tangent errs equally at both ends.
    touch = (total_low + 4 * math.sqrt(total_low * total_high) + total_high) / 6
    spread = noise_high - noise_low
    secant = nats(spread / noise_low) / spread if spread > 0 else 0.0
    return math.log(touch / noise_low) + total_low / touch - 1, 1 / touch, 1 / touch - secant


@inlined
def term_plane(
    sub: Subcarrier, m: int, seat: int, low: Floats, high: Floats, top_rate: float, work: Scratch
) -> float:
    """A plane above one user's term: its value at the low corner; `work.rise` gets the rest."""
    gain, weight, rise = sub.direct[m, seat], sub.weight[m, seat], work.rise
    base, per_signal, per_noise = rate_plane(
        low[m] * gain, high[m] * gain, work.noise[0, seat], work.noise[1, seat]
    )
    centre = base
    for j in range(len(sub.cells)):
        rise[j] = (high[j] - low[j]) * (per_signal * gain if j == m else per_noise * sub.cross[m, seat, j])
        centre += rise[j] / 2
    least_w, most_w = (
        sub.static_w[m] + sub.amplifier[m] * low[m],
        sub.static_w[m] + sub.amplifier[m] * high[m],
    )
    scale, offset, power_effect = sub.rate_per_nat, 0.0, 0.0
    if sub.objective == SUM_EE:  # rate / consumed ≤ rate / most + top rate · (1 / consumed − 1 / most)
        scale *= weight / most_w
        offset = weight * top_rate * (1 / least_w - 1 / most_w)
        power_effect = -offset
    elif sub.objective == PROD_EE:  # ln(rate) lies under its tangent, and −ln(consumed) under its secant.
        centre = max(centre, 1e-300)
        scale = weight / centre
        offset = weight * (math.log(sub.rate_per_nat * centre / least_w) - 1)
        power_effect = -weight * math.log(most_w / least_w)
    for j in range(len(sub.cells)):
        rise[j] *= scale
    rise[m] += power_effect
    return scale * base + offset


@inlined
def bound_cell(sub: Subcarrier, m: int, low: Floats, high: Floats, work: Scratch) -> float:
    """Fill cell m's rows of `work` with its bound at each corner, and return its monotone bound."""
    n_seats, n_corners = len(sub.seats), count_corners(len(sub.cells))
    assured_sinr = 0.0
    for seat in range(n_seats):
        work.noise[0, seat], work.noise[1, seat] = (
            noise_at(sub, m, seat, low),
            noise_at(sub, m, seat, high),
        )
        assured_sinr = max(assured_sinr, low[m] * sub.direct[m, seat] / work.noise[1, seat])
    for corner in range(n_corners):
        work.cell_bound[m, corner] = -math.inf
    monotone = -math.inf
    for seat in range(n_seats):
        top_sinr = high[m] * sub.direct[m, seat] / work.noise[0, seat]
        if top_sinr < assured_sinr and not sub.weights_rank_users:
            continue  # Another user is better everywhere in the box.
        top_rate = sub.rate_per_nat * nats(top_sinr)
        top = slot_term(
            sub.objective, sub.weight[m, seat], top_rate, sub.static_w[m] + sub.amplifier[m] * low[m]
        )
        monotone = max(monotone, top)
        work.plane[0] = top
        if n_corners > 1 and top > -math.inf:
            work.plane[0] = term_plane(sub, m, seat, low, high, top_rate, work)
            for j in range(len(sub.cells)):
                for corner in range(1 << j):
                    work.plane[corner + (1 << j)] = work.plane[corner] + work.rise[j]
        for corner in range(n_corners if top > -math.inf else 0):
            is_higher = work.plane[corner] > work.cell_bound[m, corner]
            work.cell_seat[m, corner] = seat if is_higher else work.cell_seat[m, corner]
            work.cell_bound[m, corner] = work.plane[corner] if is_higher else work.cell_bound[m, corner]
    return monotone


@inlined
def bound_box(sub: Subcarrier, low: Floats, high: Floats, work: Scratch) -> tuple[float, int]:
    """The lesser of the corner bound and the monotone bound, and the corner where the first peaks."""
    monotone = 0.0
    for m in range(len(sub.cells)):
        monotone += bound_cell(sub, m, low, high, work) - sub.cost[m] * low[m]
    peak, peak_corner = -math.inf, 0
    for corner in range(count_corners(len(sub.cells))):
        bound = 0.0
        for m in range(len(sub.cells)):
            bound += work.cell_bound[m, corner] - sub.cost[m] * (
                high[m] if corner and corner >> m & 1 else low[m]
            )
        if bound > peak:
            peak, peak_corner = bound, corner
    return min(peak, monotone), peak_corner
