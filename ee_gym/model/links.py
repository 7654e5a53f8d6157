"""The compiled model of one subcarrier, for methods that change one station's power at a time.

A subcarrier's score is  Σ_m (the best user's term in cell m − cost[m] · p[m]),  where a term is what the slot
adds to the objective. `power` is (M,), in W.
"""

import math
from typing import NamedTuple

import numpy as np

from ee_gym.model.kernels import PROD_EE, SUM_EE, Network, nats, slot_term
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import helper, in_place, inlined


class Links(NamedTuple):
    """The gains and constants of one subcarrier. The last three fields are work arrays."""

    objective: int
    rate_per_nat: float
    ranks_by_term: bool  # Whether weights decide among a cell's users.
    cell_users: Ints  # (M, size of the largest cell)
    direct: Floats  # (K,) the gains of the serving links
    cross: Floats  # (M, K) the gains of the interfering links, and 0 for a user's own station
    weights: Floats  # (K,)
    static_w: Floats  # (M,)
    amplifier: Floats  # (M,)
    limit_w: Floats  # (M,) a copy, which a search may lower
    cost: Floats  # (M,) the price of a radiated watt
    user: Ints  # (M,) the scheduled users
    per_nat: Floats  # (M,) the derivative of a slot's term by its rate in nats
    noise: Floats  # (K,) 1 + interference


@helper
def links_of(net: Network, objective: int, gain: Floats, cost: Floats, n: int) -> Links:
    _, n_cells, n_users = gain.shape
    direct, cross = np.empty(n_users), gain[n].copy()
    for m in range(n_cells):
        for k in net.cell_users[m]:
            direct[k], cross[m, k] = gain[n, m, k], 0.0
    ranks_by_term = net.weights_rank_users and objective in (SUM_EE, PROD_EE)
    constants = net.weights[n], net.static_w[n], net.amplifier[n], net.limit_w[n].copy(), cost[n]
    work = np.zeros(n_cells, np.int64), np.zeros(n_cells), np.empty(n_users)
    return Links(objective, net.rate_per_nat, ranks_by_term, net.cell_users, direct, cross, *constants, *work)


@in_place
def score_of(links: Links, power: Floats) -> float:
    measure_links(links, power)
    score = 0.0
    for m in range(len(power)):
        score += (
            term_of(links, m, links.user[m], power[m], links.noise[links.user[m]]) - links.cost[m] * power[m]
        )
    return score


@inlined
def term_of(links: Links, m: int, k: int, power_w: float, noise: float) -> float:
    rate = links.rate_per_nat * nats(power_w * links.direct[k] / noise)
    return slot_term(
        links.objective, links.weights[k], rate, links.static_w[m] + links.amplifier[m] * power_w
    )


@inlined
def measure_links(links: Links, power: Floats) -> None:
    """Compute every user's interference at `power`, and schedule every cell."""
    for k in range(len(links.noise)):
        links.noise[k] = 1.0
    for m in range(len(power)):
        add_interference(links, m, power[m])
    for m in range(len(power)):
        reschedule(links, m, power[m])


@inlined
def add_interference(links: Links, m: int, power_w: float) -> None:
    if power_w != 0:
        for k in range(len(links.noise)):
            links.noise[k] = max(links.noise[k] + power_w * links.cross[m, k], 1.0)


@inlined
def reschedule(links: Links, m: int, power_w: float) -> float:
    """Set cell m's `user` and `per_nat`. Return how fast its term falls with the consumed power."""
    best = -math.inf
    for position in range(links.cell_users.shape[1]):
        k = links.cell_users[m, position]
        priority = links.direct[k] / links.noise[k]
        if links.ranks_by_term:
            priority = term_of(links, m, k, max(power_w, 1e-9 * links.limit_w[m]), links.noise[k])
        if priority > best or position == 0:
            best, links.user[m] = priority, k
    k, consumed_w = links.user[m], links.static_w[m] + links.amplifier[m] * power_w
    sinr = power_w * links.direct[k] / links.noise[k]
    links.per_nat[m], per_watt = slot_slopes(
        links.objective, links.weights[k], sinr, links.rate_per_nat, consumed_w
    )
    return per_watt


@inlined
def watt_price(links: Links, m: int, power: Floats) -> float:
    """Return the marginal cost of station m's power: its price, its consumption and its interference."""
    price = links.cost[m] + reschedule(links, m, power[m]) * links.amplifier[m]
    for j in range(len(power)):
        k = links.user[j]
        signal, noise = power[j] * links.direct[k], links.noise[k]
        price += links.per_nat[j] * signal * links.cross[m, k] / (noise * (noise + signal))
    return price


@inlined
def slot_slopes(
    objective: int, weight: float, sinr: float, rate_per_nat: float, consumed_w: float
) -> tuple[float, float]:
    """Return how fast `slot_term` rises with the slot's rate in nats, and falls with its consumed power."""
    if objective == SUM_EE:
        per_nat = weight * rate_per_nat / consumed_w
        return per_nat, per_nat * nats(sinr) / consumed_w
    if objective == PROD_EE:
        return weight / max(nats(sinr), 1e-150), weight / consumed_w
    return rate_per_nat, 0.0


@inlined
def interference_free_power(links: Links, m: int, k: int) -> float:
    """Approximate the best power from station m to user k without interference, by two fixed-point steps."""
    power_w = min(links.limit_w[m], 0.2 * links.static_w[m] / links.amplifier[m])
    for _ in range(2):
        consumed_w, sinr = links.static_w[m] + links.amplifier[m] * power_w, power_w * links.direct[k]
        per_nat, per_watt = slot_slopes(
            links.objective, links.weights[k], sinr, links.rate_per_nat, consumed_w
        )
        wanted = per_nat * sinr / (1 + sinr) / (links.cost[m] + per_watt * links.amplifier[m])
        power_w = min(wanted, links.limit_w[m]) if wanted > 0 else power_w
    return power_w
