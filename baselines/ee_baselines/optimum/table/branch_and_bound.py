"""Branch and bound over one subcarrier's users and levels. docs/optimum.md proves the bound.

A node allows each user an interval of levels. A cell that has chosen its user is at least at the low end of
that user's interval, and any other cell may be off. That least assignment is the node's base. Raising several
slots above the base costs at least the sum of what raising each alone costs, so the best single raises, one
in each cell, add up to an upper bound.
"""

import math
from typing import NamedTuple

import numpy as np

from ee_baselines.optimum.table.least_powers import (
    Assignment,
    assign,
    channel_of,
    copy_assignment,
    extra_power,
    idle_user,
    marginal_cost,
    new_assignment,
    power_cost,
    power_headroom,
    score_of,
    store,
    term_at,
)
from ee_gym.model.kernels import RATE, THRESHOLD, Network
from ee_gym.model.links import Links, links_of
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled, in_place

UNDECIDED = -1


class Nodes(NamedTuple):
    """The stack of a depth-first search. A user whose interval is empty is ruled out."""

    chosen: Ints  # (depth, M) each cell's user, or `UNDECIDED`
    low: Ints  # (depth, K) the lowest allowed level of each user
    high: Ints  # (depth, K) the highest
    parent_bound: Floats  # (depth,)


class Raises(NamedTuple):
    """What each cell can reach by rising alone from the base: its term, less the cost of the extra watts."""

    value: Floats  # (K, L + 1) for each user and allowed level
    best_value: Floats  # (M,)
    best_user: Ints  # (M,)
    best_level: Ints  # (M,)


@compiled
def bound_frame(
    net: Network,
    objective: int,
    gain: Floats,
    cost: Floats,
    slack: float,
    max_nodes: int,
    user: Ints,
    level: Ints,
    power: Floats,
) -> tuple[float, int]:
    """Improve feasible users and levels (N, M) until each subcarrier's score is within `slack` of its best.

    Returns an upper bound on the sum of the scores, and how many subcarriers ran into `max_nodes`.
    """
    (_, n_cells, n_users), n_levels = gain.shape, net.staircase.shape[1]
    # Each cell adds a node for choosing its user, and one for each halving of that user's interval.
    depth = 2 + n_cells * (1 + math.ceil(math.log2(n_levels)))
    low, high = np.empty((depth, n_users), np.int64), np.empty((depth, n_users), np.int64)
    nodes = Nodes(np.empty((depth, n_cells), np.int64), low, high, np.empty(depth))
    best_user, best_level = np.empty(n_cells, np.int64), np.empty(n_cells, np.int64)
    raises = Raises(np.empty((n_users, n_levels)), np.empty(n_cells), best_user, best_level)
    best, base = new_assignment(n_cells), new_assignment(n_cells)
    total, n_cut = 0.0, 0
    for n in range(len(gain)):
        links = links_of(net, objective, gain, cost, n)
        assign(links, net.staircase, user[n], level[n], best)
        bound, n_nodes = _search(links, net.staircase, slack, max_nodes, nodes, raises, base, best)
        store(best, user[n], level[n], power[n])
        total, n_cut = total + bound, n_cut + (n_nodes > max_nodes)
    return total, n_cut


@in_place
def _search(
    links: Links,
    staircase: Floats,
    slack: float,
    max_nodes: int,
    nodes: Nodes,
    raises: Raises,
    base: Assignment,
    best: Assignment,
) -> tuple[float, int]:
    """Improve `best`. Return an upper bound on the subcarrier's score, and the number of nodes visited."""
    nodes.chosen[0].fill(UNDECIDED)
    nodes.low[0].fill(1)
    nodes.high[0].fill(staircase.shape[1] - 1)
    best_score, top, n_nodes = score_of(links, staircase, best), 0, 0
    nodes.parent_bound[0], unexplored = math.inf, -math.inf
    while top >= 0:
        n_nodes += 1
        if n_nodes > max_nodes:
            unexplored = max(unexplored, nodes.parent_bound[top])
            top -= 1
            continue
        is_promising = nodes.parent_bound[top] > best_score + slack
        if not (is_promising and _assign_base(links, staircase, nodes, top, raises, base)):
            top -= 1
            continue
        score = score_of(links, staircase, base)
        if score > best_score:
            best_score = score
            copy_assignment(base, best)
        bound = -power_cost(links, base)
        for m in range(len(base.user)):
            bound += _best_raise(links, staircase, base, m, nodes.low[top], nodes.high[top], raises)
        m = _cell_to_branch_on(staircase, base, raises)
        if bound <= best_score + slack or m < 0:  # Without a raise the bound is the base's own score.
            top -= 1
            continue
        _drop_levels(links, raises, bound - (best_score + slack), nodes.low[top], nodes.high[top])
        nodes.parent_bound[top] = bound
        top = _branch(links, nodes, top, m, raises.best_user[m], raises.best_level[m])
    return max(best_score + slack, unexplored), n_nodes


@in_place
def _assign_base(
    links: Links, staircase: Floats, nodes: Nodes, top: int, raises: Raises, base: Assignment
) -> bool:
    """Set `base`, and the best raises, to the node's least assignment. Return whether it is feasible."""
    for m in range(len(base.user)):
        k = nodes.chosen[top, m]
        raises.best_user[m] = idle_user(links, m) if k == UNDECIDED else k
        raises.best_level[m] = 0 if k == UNDECIDED else nodes.low[top, k]
    return assign(links, staircase, raises.best_user, raises.best_level, base)


@in_place
def _best_raise(
    links: Links, staircase: Floats, base: Assignment, m: int, low: Ints, high: Ints, raises: Raises
) -> float:
    """Fill cell m's part of `raises`, cut off the levels out of reach, and return the cell's best value."""
    headroom_w, watt_cost = power_headroom(links, base, m), marginal_cost(links, base, m)
    best = term_at(links, staircase, m, base.user[m], base.level[m], base.power[m])
    for position in range(links.cell_users.shape[1]):
        k = links.cell_users[m, position]
        if low[k] > high[k]:
            continue
        channel = channel_of(links, base, m, k)
        for level in range(low[k], high[k] + 1):
            rise = staircase[THRESHOLD, level] - staircase[THRESHOLD, base.level[m]]
            extra_w = extra_power(channel, rise)
            if extra_w > headroom_w and rise > 0:
                high[k] = level - 1
                break
            power_w = base.power[m] + base.response[m, m] * extra_w
            raises.value[k, level] = term_at(links, staircase, m, k, level, power_w) - watt_cost * extra_w
            if raises.value[k, level] > best:
                best, raises.best_user[m], raises.best_level[m] = raises.value[k, level], k, level
    raises.best_value[m] = best
    return best


@in_place
def _cell_to_branch_on(staircase: Floats, base: Assignment, raises: Raises) -> int:
    """Return the cell whose best raise adds the most rate, or −1 if no cell gains by rising."""
    cell, most = -1, -1.0
    for m in range(len(base.user)):
        added = staircase[RATE, raises.best_level[m]] - staircase[RATE, base.level[m]]
        if raises.best_level[m] > base.level[m] and added > most:
            cell, most = m, added
    return cell


@in_place
def _drop_levels(links: Links, raises: Raises, excess: float, low: Ints, high: Ints) -> None:
    """Trim from each interval the levels that would lower the bound by more than its `excess`."""
    for m in range(len(links.cell_users)):
        needed = raises.best_value[m] - excess
        for position in range(links.cell_users.shape[1]):
            k = links.cell_users[m, position]
            while low[k] <= high[k] and raises.value[k, low[k]] < needed:
                low[k] += 1
            while low[k] <= high[k] and raises.value[k, high[k]] < needed:
                high[k] -= 1


@in_place
def _branch(links: Links, nodes: Nodes, top: int, m: int, k: int, level: int) -> int:
    """Split the top node, with the half that holds user k at `level` on top. Return the new top."""
    if nodes.chosen[top, m] == k and nodes.low[top, k] == nodes.high[top, k]:
        return top  # Trimming has left one level, so the base has risen and the node is visited again.
    first, second = top + 1, top
    nodes.parent_bound[first] = nodes.parent_bound[second]
    for i in range(nodes.chosen.shape[1]):
        nodes.chosen[first, i] = nodes.chosen[second, i]
    for user in range(nodes.low.shape[1]):
        nodes.low[first, user], nodes.high[first, user] = nodes.low[second, user], nodes.high[second, user]
    middle = (nodes.low[top, k] + nodes.high[top, k]) // 2
    if nodes.chosen[top, m] == UNDECIDED:  # This user, or any other choice.
        for position in range(links.cell_users.shape[1]):
            if links.cell_users[m, position] != k:
                nodes.high[first, links.cell_users[m, position]] = 0
        nodes.chosen[first, m], nodes.high[second, k] = k, 0
    elif level > middle:
        nodes.low[first, k], nodes.high[second, k] = middle + 1, middle
    else:
        nodes.high[first, k], nodes.low[second, k] = middle, middle + 1
    return first
