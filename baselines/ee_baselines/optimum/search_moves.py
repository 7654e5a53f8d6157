"""Local search over one subcarrier's M powers, compiled.

The paper's algorithms converge to the nearest local optimum. Other local optima differ mostly in which
stations are muted. So a move switches a station and some of its neighbours on or off, runs iterative
water-filling, and is kept if the score has risen.
"""

import math
from typing import Any

import numpy as np

from ee_gym.model.kernels import PROD_EE
from ee_gym.model.links import (
    Links,
    add_interference,
    interference_free_power,
    measure_links,
    score_of,
    watt_price,
)
from ee_gym.support.checks import Floats
from ee_gym.support.jit import helper, in_place, inlined

MOVES = (0b0001, 0b0011, 0b0010, 0b0101, 0b0110, 0b0111, 0b1001, 0b1011, 0b0100)
"""In these bit masks, bit 0 switches the station, and bit i its user's i-th strongest interferer."""
MUTING_MOVES = (0b0011, 0b0101, 0b0111, 0b1111)
"""These masks have the same bits, but always switch the station on and mute the interferers."""
ROUNDS = 2 * len(MOVES) + 3 * len(MUTING_MOVES)
"""Every station makes each of `MOVES` for its two strongest users, and each muting move for three."""
HELD_SWEEPS, FREE_SWEEPS, FINE_SWEEPS = 1, 5, 60
MUTED_SHARE = 0.03
"""In Prod-EE no slot may be off, so a muted station keeps this share of its power."""


@helper
def search_subcarrier(links: Links, n_rounds: int, power: Floats) -> None:
    """Improve `power` (M,) in place. In each round every station makes one move."""
    n_cells = len(power)
    trial, is_held = power.copy(), np.zeros(n_cells, np.bool_)
    tried, n_tried = np.empty(n_rounds * n_cells), 0  # The moves that have failed since the last real gain.
    best = _keep_if_better(links, score_of(links, power), is_held, FINE_SWEEPS, trial, power)
    for round_index, m in np.ndindex(n_rounds, n_cells):
        signature = _make_move(links, round_index, m, power, trial, is_held)
        is_new = signature != 0
        for earlier in range(n_tried):
            is_new &= tried[earlier] != signature
        if is_new:
            before, best = best, _keep_if_better(links, best, is_held, FREE_SWEEPS, trial, power)
            tried[n_tried] = signature
            n_tried = 0 if best - before > 1e-6 * abs(best) else n_tried + 1
    for j in range(n_cells):
        trial[j], is_held[j] = power[j], False
    _keep_if_better(links, best, is_held, FINE_SWEEPS, trial, power)


@inlined
def _make_move(links: Links, round_index: int, m: int, power: Floats, trial: Floats, is_held: Any) -> float:
    """Fill `trial` and `is_held`. Return a signature that equal moves share, or 0 if there is no move."""
    n_cells, n_members = links.cell_users.shape
    mutes = round_index >= 2 * len(MOVES)
    if mutes:
        cycle, index = divmod(round_index - 2 * len(MOVES), len(MUTING_MOVES))
        move = MUTING_MOVES[index]
    else:
        cycle, index = divmod(round_index, len(MOVES))
        move = MOVES[index]
    if move >> n_cells:  # It needs more neighbours than there are.
        return 0.0
    for j in range(n_cells):
        trial[j], is_held[j] = power[j], False
    k = _user_of_rank(links, m, cycle % n_members)
    for bit in range(4):
        if move >> bit & 1:
            j = _neighbour_of_rank(links, m, k, bit - 1) if bit else m
            is_held[j] = True
            if mutes:
                trial[j] = _muted(links, power[j]) if bit else interference_free_power(links, m, k)
            else:
                trial[j] = _switched(links, j, power[j], (round_index + cycle) % 2 == 1)
    signature = 0.0
    for j in range(n_cells):
        if is_held[j]:  # No two sets of these sines have one sum.
            signature += math.sin(1 + 2 * j + (trial[j] > power[j]))
    return signature


@in_place
def _keep_if_better(
    links: Links, best: float, is_held: Any, n_sweeps: int, trial: Floats, power: Floats
) -> float:
    """Water-fill `trial`, at first with the switched stations held, and keep it if it scores more.

    Returns the best score.
    """
    measure_links(links, trial)
    for sweep in range(HELD_SWEEPS + n_sweeps):
        movement = 0.0
        for m in range(len(trial)):
            if sweep >= HELD_SWEEPS or not is_held[m]:
                movement = max(movement, _water_fill_station(links, m, trial))
        if sweep >= HELD_SWEEPS and movement < 0.1 / n_sweeps:
            break
    score = score_of(links, trial)
    if not score > best:
        return best
    for m in range(len(trial)):
        power[m] = trial[m]
    return score


@inlined
def _water_fill_station(links: Links, m: int, power: Floats) -> float:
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
def _switched(links: Links, m: int, power_w: float, raises_low_power: bool) -> float:
    """Return station m's power after a switch: muted if it is on, and otherwise its interference-free best.

    A station at low power counts as off with `raises_low_power`, and as on without.
    """
    on_w = interference_free_power(links, m, _user_of_rank(links, m, 0))
    return on_w if power_w <= (0.3 if raises_low_power else 0.003) * on_w else _muted(links, power_w)


@inlined
def _muted(links: Links, power_w: float) -> float:
    return power_w * MUTED_SHARE if links.objective == PROD_EE else 0.0


@inlined
def _user_of_rank(links: Links, m: int, rank: int) -> int:
    """Return cell m's user of this rank by direct gain, from 0; the weakest user if there are too few."""
    found, above = links.cell_users[m, 0], math.inf
    for _ in range(rank + 1):
        best = -1.0
        for member in range(links.cell_users.shape[1]):
            k = links.cell_users[m, member]
            if best < links.direct[k] < above:
                found, best = k, links.direct[k]
        above = best
    return found


@inlined
def _neighbour_of_rank(links: Links, m: int, k: int, rank: int) -> int:
    """Return the interferer of this rank, from 0, by its gain to user k of cell m."""
    found, above = m, math.inf
    for _ in range(rank + 1):
        best = -1.0
        for j in range(len(links.cost)):
            if j != m and best < links.cross[j, k] < above:
                found, best = j, links.cross[j, k]
        above = best
    return found
