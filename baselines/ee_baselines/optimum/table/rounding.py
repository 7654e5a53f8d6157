"""Turning any powers into levels of a rate table, at the least powers that reach those levels."""

import numpy as np

from ee_baselines.optimum.table.least_powers import (
    Assignment,
    assign,
    change_level,
    new_assignment,
    score_of,
    store,
)
from ee_gym.model.kernels import GEE, Network, level_reached, objective_value, schedule, station_total
from ee_gym.model.links import Links, links_of
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled, in_place


@compiled
def round_frames(
    net: Network, objective: int, gain: Floats, boost: float, power: Floats
) -> tuple[Ints, Ints]:
    """Replace feasible powers (F, N, M) by the least that keep each slot's level. Return users and levels.

    A subcarrier then also tries the levels that its SINRs times `boost` reach, and keeps the better choice.
    """
    user, level = np.empty(power.shape, np.int64), np.empty(power.shape, np.int64)
    _, n_subcarriers, n_cells = power.shape
    sinr, higher_level = np.empty((n_subcarriers, n_cells)), np.empty(n_cells, np.int64)
    slots = new_assignment(n_cells)
    for f in range(len(gain)):
        schedule(net, objective, gain[f], power[f], user[f], sinr)
        price = objective_value(net, objective, power[f], user[f], sinr) if objective == GEE else 0.0
        cost = price * net.amplifier
        for n in range(n_subcarriers):
            for m in range(n_cells):
                level[f, n, m] = level_reached(net.staircase, sinr[n, m])
            links = links_of(net, objective, gain[f], cost, n)
            assign_or_lower(links, net.staircase, user[f, n], level[f, n], slots)
            store(slots, user[f, n], level[f, n], power[f, n])
        if boost == 1:
            continue
        for n in range(n_subcarriers):
            links = links_of(net, objective, gain[f], cost, n)
            limit_to_budgets(net.budget_w, power[f], n, links.limit_w)
            for m in range(n_cells):
                higher_level[m] = level_reached(net.staircase, boost * sinr[n, m])
            assign_or_lower(links, net.staircase, user[f, n], level[f, n], slots)
            score = score_of(links, net.staircase, slots)
            is_feasible = assign(links, net.staircase, user[f, n], higher_level, slots)
            if is_feasible and score_of(links, net.staircase, slots) > score:
                store(slots, user[f, n], level[f, n], power[f, n])
    return user, level


@in_place
def assign_or_lower(links: Links, staircase: Floats, user: Ints, level: Ints, slots: Assignment) -> None:
    """Do `assign`, but give a slot whose level is out of reach the highest level that is not."""
    if not assign(links, staircase, user, level, slots):
        for m in range(len(user)):
            reachable = level[m]
            while not change_level(links, staircase, slots, m, reachable):
                reachable -= 1


@in_place
def limit_to_budgets(budget_w: Floats, power: Floats, n: int, limit_w: Floats) -> None:
    """Lower subcarrier n's limits (M,) to what the other subcarriers' `power` leaves of the budgets."""
    for m in range(len(limit_w)):
        limit_w[m] = min(limit_w[m], budget_w[m] - station_total(power, m) + power[n, m])
