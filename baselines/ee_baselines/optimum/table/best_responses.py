"""A local search over one subcarrier's users and levels: best responses, and moves of two cells."""

import numpy as np

from ee_baselines.optimum.table.least_powers import (
    Assignment,
    assign,
    change_level,
    channel_of,
    copy_assignment,
    extra_power,
    idle_user,
    marginal_cost,
    new_assignment,
    power_headroom,
    score_of,
    store,
    term_at,
)
from ee_baselines.optimum.table.rounding import assign_or_lower, limit_to_budgets
from ee_gym.model.kernels import PROD_EE, SUM_EE, THRESHOLD, Network, level_reached
from ee_gym.model.links import Links, links_of
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled, in_place, inlined

N_NEIGHBOURS = 3
"""A cell tries moves with the cells that it is most strongly coupled to."""
BACKOFFS = (0.0, 0.35, 0.75)
"""The factors on a neighbour's SINR in a move of two cells: off, about two CQI levels, and one."""
MIN_IMPROVEMENT = 1e-9
"""A smaller relative improvement of the score may be rounding."""


@compiled
def improve_frame(
    net: Network,
    objective: int,
    gain: Floats,
    cost: Floats,
    n_neighbours: int,
    keeps_budgets: bool,
    user: Ints,
    level: Ints,
    power: Floats,
) -> None:
    """Improve a frame's users, levels and least powers (N, M), at the `cost` (N, M) of a watt.

    Unless it `keeps_budgets`, only that cost restrains a station's total power.
    """
    n_cells = power.shape[1]
    slots, trial, exact = new_assignment(n_cells), new_assignment(n_cells), new_assignment(n_cells)
    coupling = np.empty(n_cells)
    for n in range(len(power)):
        links = links_of(net, objective, gain, cost, n)
        if keeps_budgets:
            limit_to_budgets(net.budget_w, power, n, links.limit_w)
        assign_or_lower(links, net.staircase, user[n], level[n], slots)
        _climb(links, net.staircase, n_neighbours, slots, trial, exact, coupling)
        store(slots, user[n], level[n], power[n])


@in_place
def _climb(
    links: Links,
    staircase: Floats,
    n_neighbours: int,
    slots: Assignment,
    trial: Assignment,
    exact: Assignment,
    coupling: Floats,
) -> None:
    """Make moves until none improves `slots`. The last three arguments are work space."""
    has_improved = True
    while has_improved:
        has_improved = False
        for m in range(len(coupling)):
            copy_assignment(slots, trial)
            _respond(links, staircase, trial, m)
            has_improved |= _accept_if_better(links, staircase, trial, exact, slots)
            _measure_coupling(links, slots, m, coupling)
            for _ in range(n_neighbours):
                neighbour = _take_strongest(coupling)
                if neighbour < 0:
                    break
                for backoff in BACKOFFS:  # The neighbour makes room, m takes it, and the neighbour answers.
                    copy_assignment(slots, trial)
                    lower = level_reached(staircase, backoff * staircase[THRESHOLD, slots.level[neighbour]])
                    change_level(links, staircase, trial, neighbour, lower)
                    _respond(links, staircase, trial, m)
                    _respond(links, staircase, trial, neighbour)
                    has_improved |= _accept_if_better(links, staircase, trial, exact, slots)


@in_place
def _respond(links: Links, staircase: Floats, slots: Assignment, m: int) -> None:
    """Give slot m the user and the level with the best score, while the other slots keep their levels."""
    change_level(links, staircase, slots, m, 0)
    headroom_w, watt_cost = power_headroom(links, slots, m), marginal_cost(links, slots, m)
    best_user, best_level = idle_user(links, m), 0
    best = term_at(links, staircase, m, best_user, 0, 0.0) + _others_terms(links, staircase, slots, m, 0.0)
    for position in range(links.cell_users.shape[1]):
        k = links.cell_users[m, position]
        channel = channel_of(links, slots, m, k)
        for level in range(staircase.shape[1] - 1, 0, -1):
            power_w = extra_power(channel, staircase[THRESHOLD, level])
            if power_w <= headroom_w:
                score = term_at(links, staircase, m, k, level, power_w) - watt_cost * power_w
                score += _others_terms(links, staircase, slots, m, power_w)
                if score > best:
                    best, best_user, best_level = score, k, level
    slots.user[m] = best_user
    change_level(links, staircase, slots, m, best_level)


@inlined
def _others_terms(links: Links, staircase: Floats, slots: Assignment, m: int, power_w: float) -> float:
    """Return the other slots' terms when slot m radiates `power_w`, or 0 if they do not depend on it."""
    terms = 0.0
    if links.objective in (SUM_EE, PROD_EE):
        for i in range(len(slots.power)):
            if i != m:
                raised_w = slots.power[i] + slots.response[i, m] * power_w
                terms += term_at(links, staircase, i, slots.user[i], slots.level[i], raised_w)
    return terms


@in_place
def _accept_if_better(
    links: Links, staircase: Floats, trial: Assignment, exact: Assignment, slots: Assignment
) -> bool:
    """Copy `trial` into `slots` if it scores more. Lowering a level cancels digits, so it is solved anew."""
    score = score_of(links, staircase, slots)
    needed = score + MIN_IMPROVEMENT * abs(score)
    if not score_of(links, staircase, trial) > needed:
        return False
    if not (
        assign(links, staircase, trial.user, trial.level, exact)
        and score_of(links, staircase, exact) > needed
    ):
        return False
    copy_assignment(exact, slots)
    return True


@in_place
def _measure_coupling(links: Links, slots: Assignment, m: int, coupling: Floats) -> None:
    """Write how strongly each active slot and cell m interfere, relative to the signals. Others get 0."""
    for i in range(len(coupling)):
        coupling[i] = 0.0
        if i != m and slots.level[i] > 0:
            coupling[i] = links.cross[m, slots.user[i]] / links.direct[slots.user[i]]
            if slots.level[m] > 0:
                coupling[i] += links.cross[i, slots.user[m]] / links.direct[slots.user[m]]


@inlined
def _take_strongest(coupling: Floats) -> int:
    """Return the index of the largest positive coupling and clear it, or −1 if none is left."""
    strongest, largest = -1, 0.0
    for i in range(len(coupling)):
        if coupling[i] > largest:
            strongest, largest = i, coupling[i]
    if strongest >= 0:
        coupling[strongest] = 0.0
    return strongest
