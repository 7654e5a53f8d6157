"""Local search over one subcarrier's M powers, compiled.

The paper's algorithms climb to the nearest peak. Other peaks differ mostly in which stations are quiet, so a
move switches a station and some of its neighbours, lets all powers settle by water-filling, and is kept if
the score has risen.
"""

import math
from typing import Any

import numpy as np

from ee_gym.model.kernels import PROD_EE
from ee_gym.model.links import Links, add_interference, measure_links, power_alone, score_of, watt_price
from ee_gym.support.checks import Floats
from ee_gym.support.jit import helper, in_place, inlined

MOVES = (0b0001, 0b0011, 0b0010, 0b0101, 0b0110, 0b0111, 0b1001, 0b1011, 0b0100)
"""Bit 0 switches the station, and bit i its user's i-th strongest neighbour."""
CLEARINGS = (0b0011, 0b0101, 0b0111, 0b1111)
"""The same bits, but the station is made loud and the neighbours quiet, however weak they are already."""
ROUNDS = 2 * len(MOVES) + 3 * len(CLEARINGS)
"""At every station each move is made for its two strongest users, and then each clearing for three."""
HELD_SWEEPS, FREE_SWEEPS, FINE_SWEEPS = 1, 5, 60
QUIET_SHARE = 0.03
"""In Prod-EE no slot may be off, so a quiet station keeps this share of its power."""


@helper
def search_subcarrier(links: Links, n_rounds: int, power: Floats) -> None:
    """Improve `power` (M,) in place. In each round every station makes one move."""
    n_cells = len(power)
    trial, is_held = power.copy(), np.zeros(n_cells, np.bool_)
    tried, n_tried = np.empty(n_rounds * n_cells), 0  # The moves that have failed since the last real gain.
    best = _keep_if_better(links, score_of(links, power), is_held, FINE_SWEEPS, trial, power)
    for turn, m in np.ndindex(n_rounds, n_cells):
        mark = _make_move(links, turn, m, power, trial, is_held)
        is_new = mark != 0
        for earlier in range(n_tried):
            is_new &= tried[earlier] != mark
        if is_new:
            before, best = best, _keep_if_better(links, best, is_held, FREE_SWEEPS, trial, power)
            tried[n_tried] = mark
            n_tried = 0 if best - before > 1e-6 * abs(best) else n_tried + 1
    for j in range(n_cells):
        trial[j], is_held[j] = power[j], False
    _keep_if_better(links, best, is_held, FINE_SWEEPS, trial, power)


@inlined
def _make_move(links: Links, turn: int, m: int, power: Floats, trial: Floats, is_held: Any) -> float:
    """Fill `trial` and `is_held`. Returns a mark that equal moves share, or 0 if there is no such move."""
    n_cells, n_seats = links.cell_users.shape
    clears = turn >= 2 * len(MOVES)
    cycle, index = divmod(turn - 2 * len(MOVES), len(CLEARINGS)) if clears else divmod(turn, len(MOVES))
    move = CLEARINGS[index] if clears else MOVES[index]
    if move >> n_cells:  # It needs more neighbours than there are.
        return 0.0
    for j in range(n_cells):
        trial[j], is_held[j] = power[j], False
    k = _user_of_rank(links, m, cycle % n_seats)
    for bit in range(4):
        if move >> bit & 1:
            j = _neighbour_of_rank(links, m, k, bit - 1) if bit else m
            is_held[j] = True
            if clears:
                trial[j] = _quiet(links, power[j]) if bit else power_alone(links, m, k)
            else:
                trial[j] = _switched(links, j, power[j], (turn + cycle) % 2 == 1)
    mark = 0.0
    for j in range(n_cells):
        if is_held[j]:  # No two sets of these sines have one sum.
            mark += math.sin(1 + 2 * j + (trial[j] > power[j]))
    return mark


@in_place
def _keep_if_better(
    links: Links, best: float, is_held: Any, n_sweeps: int, trial: Floats, power: Floats
) -> float:
    """Let `trial` settle, with the switched stations held at first. Returns the best score."""
    measure_links(links, trial)
    for sweep in range(HELD_SWEEPS + n_sweeps):
        movement = 0.0
        for m in range(len(trial)):
            if sweep >= HELD_SWEEPS or not is_held[m]:
                movement = max(movement, _respond(links, m, trial))
        if sweep >= HELD_SWEEPS and movement < 0.1 / n_sweeps:
            break
    score = score_of(links, trial)
    if not score > best:
        return best
    for m in range(len(trial)):
        power[m] = trial[m]
    return score


@inlined
def _respond(links: Links, m: int, power: Floats) -> float:
    """Move station m to its water level, and return the relative change."""
    price = watt_price(links, m, power)
    floor_w, before = links.noise[links.user[m]] / links.direct[links.user[m]], power[m]
    wanted = links.per_nat[m] / price - floor_w
    if links.objective == PROD_EE:  # The same fixed point, approached without ever reaching 0.
        wanted = links.per_nat[m] / price * before / (before + floor_w)
    power[m] = min(wanted, links.limit_w[m]) if wanted > 0 else 0.0
    add_interference(links, m, power[m] - before)
    return abs(power[m] - before) / max(power[m], before, 1e-300)


@inlined
def _switched(links: Links, m: int, power_w: float, wakes_the_weak: bool) -> float:
    """Quiet if it is on, and otherwise loud. A weak station is treated both ways in turn."""
    loud_w = power_alone(links, m, _user_of_rank(links, m, 0))
    return loud_w if power_w <= (0.3 if wakes_the_weak else 0.003) * loud_w else _quiet(links, power_w)


@inlined
def _quiet(links: Links, power_w: float) -> float:
    return power_w * QUIET_SHARE if links.objective == PROD_EE else 0.0


@inlined
def _user_of_rank(links: Links, m: int, rank: int) -> int:
    """By their own gain, strongest first; the weakest if there are too few."""
    found, above = links.cell_users[m, 0], math.inf
    for _ in range(rank + 1):
        best = -1.0
        for seat in range(links.cell_users.shape[1]):
            k = links.cell_users[m, seat]
            if best < links.direct[k] < above:
                found, best = k, links.direct[k]
        above = best
    return found


@inlined
def _neighbour_of_rank(links: Links, m: int, k: int, rank: int) -> int:
    """By their gain to user k of cell m, strongest first."""
    found, above = m, math.inf
    for _ in range(rank + 1):
        best = -1.0
        for j in range(len(links.cost)):
            if j != m and best < links.cross[j, k] < above:
                found, best = j, links.cross[j, k]
        above = best
    return found
