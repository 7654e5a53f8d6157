"""The least powers that give each slot of one subcarrier its level of a rate table.

With SINR targets s, the least powers solve p = D(s) (1 + cross gains · p). They are the least in every cell
at once, so they are the best powers for those levels under every objective. A subcarrier's score is the sum
of its slots' terms of the objective, less the cost of their watts.
"""

import math
from typing import NamedTuple

import numpy as np

from ee_gym.model.kernels import RATE, THRESHOLD, slot_term
from ee_gym.model.links import Links
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import helper, in_place, inlined


class Assignment(NamedTuple):
    """A user and a level in each of a subcarrier's M slots, with their least powers. Level 0 is off."""

    user: Ints  # (M,)
    level: Ints  # (M,)
    power: Floats  # (M,) in W
    response: Floats  # (M, M) the watts that station i radiates more for each watt more that slot m needs
    heard: Floats  # (M,) work array


class Channel(NamedTuple):
    """What one user experiences when its station raises its power and the others keep their levels."""

    direct: float  # the gain from its own station
    noise: float  # 1 + interference
    feedback: float  # the interference that each watt more causes, through the other stations' responses


@helper
def new_assignment(n_cells: int) -> Assignment:
    user, level = np.zeros(n_cells, np.int64), np.zeros(n_cells, np.int64)
    return Assignment(user, level, np.zeros(n_cells), np.zeros((n_cells, n_cells)), np.zeros(n_cells))


@in_place
def assign(links: Links, staircase: Floats, user: Ints, level: Ints, slots: Assignment) -> bool:
    """Set `slots` to these users and levels. Return whether powers within the limits reach them."""
    for i in range(len(user)):
        slots.user[i], slots.level[i], slots.power[i] = user[i], 0, 0.0
        for m in range(len(user)):
            slots.response[i, m] = 1.0 if i == m else 0.0
    is_feasible = True
    for m in range(len(user)):
        is_feasible = is_feasible and change_level(links, staircase, slots, m, level[m])
    return is_feasible


@in_place
def change_level(links: Links, staircase: Floats, slots: Assignment, m: int, level: int) -> bool:
    """Give slot m another level, by Sherman and Morrison's update. Return whether that is feasible."""
    rise = staircase[THRESHOLD, level] - staircase[THRESHOLD, slots.level[m]]
    if rise == 0:
        return True
    k, power, response, heard = slots.user[m], slots.power, slots.response, slots.heard
    channel = channel_of(links, slots, m, k)
    extra_w = extra_power(channel, rise)
    if extra_w > power_headroom(links, slots, m) and rise > 0:
        return False
    heard[:] = 0.0  # The user's interference for each watt more that any slot needs.
    for i in range(len(power)):
        for j in range(len(power)):
            heard[j] += links.cross[i, k] * response[i, j]
    for i in range(len(power)):
        share_w = response[i, m] * extra_w
        if share_w != 0:
            power[i] += share_w
            for j in range(len(power)):
                response[i, j] += share_w / channel.noise * heard[j]
    slots.level[m] = level
    return True


@inlined
def channel_of(links: Links, slots: Assignment, m: int, k: int) -> Channel:
    noise, feedback = 1.0, 0.0
    for i in range(len(slots.power)):
        noise += links.cross[i, k] * slots.power[i]
        feedback += links.cross[i, k] * slots.response[i, m]
    return Channel(links.direct[k], noise, feedback)


@inlined
def extra_power(channel: Channel, rise: float) -> float:
    """Return the watts more that a slot needs for a linear SINR higher by `rise`, or inf if none suffice."""
    net_gain = channel.direct - rise * channel.feedback
    return rise * channel.noise / net_gain if net_gain > 0 else math.inf


@inlined
def power_headroom(links: Links, slots: Assignment, m: int) -> float:
    """Return the most watts more that slot m may need before some station passes its limit."""
    headroom_w = math.inf
    for i in range(len(slots.power)):
        if slots.response[i, m] > 0:
            headroom_w = min(headroom_w, (links.limit_w[i] - slots.power[i]) / slots.response[i, m])
    return headroom_w


@inlined
def marginal_cost(links: Links, slots: Assignment, m: int) -> float:
    """Return the cost to all stations of each watt more that slot m needs."""
    cost = 0.0
    for i in range(len(slots.power)):
        cost += links.cost[i] * slots.response[i, m]
    return cost


@inlined
def term_at(links: Links, staircase: Floats, m: int, k: int, level: int, power_w: float) -> float:
    consumed_w = links.static_w[m] + links.amplifier[m] * power_w
    return slot_term(links.objective, links.weights[k], staircase[RATE, level], consumed_w)


@inlined
def power_cost(links: Links, slots: Assignment) -> float:
    cost = 0.0
    for m in range(len(slots.power)):
        cost += links.cost[m] * slots.power[m]
    return cost


@in_place
def score_of(links: Links, staircase: Floats, slots: Assignment) -> float:
    score = -power_cost(links, slots)
    for m in range(len(slots.power)):
        score += term_at(links, staircase, m, slots.user[m], slots.level[m], slots.power[m])
    return score


@inlined
def idle_user(links: Links, m: int) -> int:
    """Return the best user for a slot that is off. Only in Prod-EE does it matter: a weight of 0 saves it."""
    lightest = links.cell_users[m, 0]
    for position in range(links.cell_users.shape[1]):
        if links.weights[links.cell_users[m, position]] < links.weights[lightest]:
            lightest = links.cell_users[m, position]
    return lightest


@in_place
def copy_assignment(source: Assignment, target: Assignment) -> None:
    for i in range(len(source.user)):
        target.user[i], target.level[i], target.power[i] = source.user[i], source.level[i], source.power[i]
        for m in range(len(source.user)):
            target.response[i, m] = source.response[i, m]


@in_place
def store(slots: Assignment, user: Ints, level: Ints, power: Floats) -> None:
    """Write a subcarrier's assignment into its rows (M,) of a frame."""
    for m in range(len(user)):
        user[m], level[m], power[m] = slots.user[m], slots.level[m], slots.power[m]
