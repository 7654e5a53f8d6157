"""What the rate formula tells each station of the graph about the present powers, compiled.

A station is on at its `loud` power, or quiet: off, or in Prod-EE, where it stays on, at a tenth for
comparison. Saved agents depend on this layout: changing it needs a new run format.
"""

import math
from typing import Any

import numpy as np

from ee_gym.model.kernels import PROD_EE, Network
from ee_gym.model.links import Links, links_of, measure_links, power_alone, slot_slopes, term_of, watt_price
from ee_gym.support.checks import Floats, Floats32
from ee_gym.support.jit import compiled, inlined

N_FEATURES, N_EDGES = 17, 3
LEAD, SLOPE, STEP, MARGIN, RIVAL, SINR, FIRST_WATT = 0, 1, 2, 3, 4, 10, 16
"""Features that are read by place: what being loud adds to the score; how that grows with ln(loud); the water
level over the loud power; what switching would gain beyond the rival; the rival, which is the most that a
close neighbour would gain by switching; the SINR, from which on they are ratios of powers; and, for a station
that is off, what its first watt would add over what it would cost."""
CLOSE_NATS = 0.25
"""A neighbour is close if one of the two takes this much from the other."""
HARM_DONE, HARM_TAKEN, NOISE_SHARE = range(N_EDGES)


@compiled
def read_graphs(
    net: Network, objective: int, gain: Floats, cost: Floats, loud_w: Floats, is_on: Any
) -> tuple[Floats32, Floats32, Floats, Floats]:
    """For frames (B, N, M, K), watts at `cost` (B, N, M), and P candidates `loud_w`, `is_on` (B, N, P, M).

    Returns features (B, N, P, M, F); edges (B, N, P, M, E, M); the sum of each candidate's terms (B, N, P);
    and the power (B, N, P, M) at which each station that is off would best wake.
    """
    n_frames, n_subcarriers, n_starts, n_cells = loud_w.shape
    features = np.empty((n_frames, n_subcarriers, n_starts, n_cells, N_FEATURES), np.float32)
    edges = np.zeros((n_frames, n_subcarriers, n_starts, n_cells, N_EDGES, n_cells), np.float32)
    total, waking_w = np.zeros(loud_w.shape[:3]), np.empty(loud_w.shape)
    power, harm, leakage = np.empty(n_cells), np.empty(n_cells), np.empty(n_cells)
    worst = np.empty(gain.shape[3])
    for b, n in np.ndindex(n_frames, n_subcarriers):
        links = links_of(net, objective, gain[b], cost[b], n)
        # Scores are in units of a usual nat, so that one network serves every scale of constants and weights.
        unit = (
            slot_slopes(objective, links.weights.mean(), 20.0, net.rate_per_nat, links.static_w.mean())[0]
            + 1e-300
        )
        for start in range(n_starts):
            loud, nodes, around = loud_w[b, n, start], features[b, n, start], edges[b, n, start]
            for m in range(n_cells):
                power[m], harm[m], leakage[m] = loud[m] * is_on[b, n, start, m], 0.0, 0.0
            measure_links(links, power)
            _find_worst_interference(links, power, worst)
            for j in range(n_cells):
                hider = _hider_of(links, j, power, worst)
                total[b, n, start] += _add_harm_to(links, j, hider, loud, power, unit, harm, leakage, around)
            for m in range(n_cells):
                waking_w[b, n, start, m] = _describe(
                    links, m, loud[m], power[m] > 0, harm[m], leakage[m], unit, nodes
                )
                if power[m] == 0:
                    _offer_a_weak_start(links, m, power, nodes, waking_w[b, n, start])
            _compare_with_rivals(power, around, nodes)
    return features, edges, total, waking_w


@inlined
def _find_worst_interference(links: Links, power: Floats, worst: Floats) -> None:
    """(K,) the most that each user gets from any one station."""
    for k in range(len(worst)):
        worst[k] = 0.0
    for m in range(len(power)):
        power_w = power[m]
        for k in range(len(worst)):
            worst[k] = max(worst[k], power_w * links.cross[m, k])


@inlined
def _hider_of(links: Links, j: int, power: Floats, worst: Floats) -> int:
    """The station but for which another user of cell j would overtake the one served, or −1."""
    k, hidden = links.user[j], -1
    best = links.direct[k] / links.noise[k] * (not links.ranks_by_term)
    for seat in range(links.cell_users.shape[1] * (power[j] > 0)):
        other = links.cell_users[j, seat]
        rest = max(links.noise[other] - worst[other], 1.0)
        if other != k and links.direct[other] > best * rest and rest < 0.7 * links.noise[other]:
            hidden, best = other, links.direct[other] / rest
    for m in range(len(power) * (hidden >= 0)):
        if power[m] * links.cross[m, hidden] == worst[hidden]:
            return m
    return -1


@inlined
def _add_harm_to(
    links: Links,
    j: int,
    hider: int,
    loud: Floats,
    power: Floats,
    unit: float,
    harm: Floats,
    leakage: Floats,
    edges: Floats32,
) -> float:
    """Add what each station, when loud, takes from cell j, in all and by its last watt. Returns j's term."""
    k, quiet = links.user[j], _quiet_share(links)
    signal, noise, per_nat = power[j] * links.direct[k], links.noise[k], links.per_nat[j]
    term, per_noise = term_of(links, j, k, power[j], noise), 1 / noise
    per_interference = per_nat * signal * per_noise / (noise + signal)
    for m in range(len(power)):
        share, is_on = loud[m] * links.cross[m, k] * per_noise, power[m] > 0
        edges[j, NOISE_SHARE, m] = share * is_on
        if m == j or power[j] == 0:
            continue
        if share < 0.1 and m != hider:  # Most links are weak, and need no logarithm.
            slope = per_interference * links.cross[m, k]
            lost = slope * loud[m] * (1 - quiet) * (1 + (share if is_on else -share) / 2)
        else:
            other, changed = _best_user(links, j, power[j], m, (quiet - 1 if is_on else 1) * loud[m])
            lost = abs(term_of(links, j, other, power[j], changed) - term)
            other, changed = (k, noise) if is_on else (other, changed)
            received = power[j] * links.direct[other]
            slope = per_nat * received * links.cross[m, other] / (changed * (changed + received))
        lost = lost if lost < 1e9 * unit else 0.0  # A dead link makes Prod-EE's terms infinite.
        edges[m, HARM_DONE, j] = edges[j, HARM_TAKEN, m] = lost / (unit + lost)
        harm[m] += lost
        leakage[m] += slope
    return term


@inlined
def _quiet_share(links: Links) -> float:
    return 0.1 if links.objective == PROD_EE else 0.0


@inlined
def _compare_with_rivals(power: Floats, edges: Floats32, features: Floats32) -> None:
    """Close neighbours who switch at once may both regret it, so each is told who has most to gain."""
    for m in range(len(power)):
        features[m, MARGIN] = -features[m, LEAD] if power[m] > 0 else features[m, LEAD]
    for j in range(len(power)):
        for m in range(len(power) * (features[j, MARGIN] > 0)):
            if max(edges[j, HARM_DONE, m], edges[j, HARM_TAKEN, m]) > CLOSE_NATS / (1 + CLOSE_NATS):
                features[m, RIVAL] = max(features[m, RIVAL], features[j, MARGIN])
    for m in range(len(power)):
        features[m, MARGIN] -= features[m, RIVAL]


@inlined
def _describe(
    links: Links,
    m: int,
    loud_w: float,
    is_on: bool,
    harm: float,
    leakage: float,
    unit: float,
    features: Floats32,
) -> float:
    quiet_w = _quiet_share(links) * loud_w
    k, noise = _best_user(links, m, loud_w, m, 0.0)
    strongest, runner_up = k, 0.0
    for seat in range(links.cell_users.shape[1]):
        rival = links.cell_users[m, seat]
        strongest = rival if links.direct[rival] > links.direct[strongest] else strongest
        runner_up = max(runner_up, links.direct[rival] / links.noise[rival] * (rival != k))
    sinr, consumed_w = loud_w * links.direct[k] / noise, links.static_w[m] + links.amplifier[m] * loud_w
    per_nat, per_watt = slot_slopes(links.objective, links.weights[k], sinr, links.rate_per_nat, consumed_w)
    own = term_of(links, m, k, loud_w, noise) - term_of(links, m, k, quiet_w, noise) if sinr > 0 else 0.0
    own = (own - links.cost[m] * (loud_w - quiet_w)) / unit
    bill, rise = (links.cost[m] + per_watt * links.amplifier[m]) * loud_w, per_nat * sinr / (1 + sinr)
    spent = bill + leakage * loud_w + 1e-300
    step = rise / spent if links.objective == PROD_EE or sinr == 0 else per_nat / spent - 1 / sinr
    alone_w = power_alone(links, m, strongest)
    for place, value in enumerate(
        (
            own - harm / unit,
            (rise - spent) / unit,
            min(max(step, 0.05), 20.0, links.limit_w[m] / loud_w),
            0.0,
            0.0,
            own,
            leakage * loud_w / unit,
            bill / unit,
            per_nat / unit,
            1.0 if is_on else -1.0,
            sinr,
            loud_w * links.direct[k],
            loud_w * runner_up,
            alone_w * links.direct[strongest],
            alone_w / loud_w,
            links.limit_w[m] / loud_w - 1,
            0.0,
        )
    ):
        features[m, place] = min(max(value, -1e9), 1e9)
    return alone_w


@inlined
def _offer_a_weak_start(links: Links, m: int, power: Floats, features: Floats32, waking_w: Floats) -> None:
    """If a first watt pays, the station wakes at its water level, and not as loud as it would be alone."""
    price, k = watt_price(links, m, power), links.user[m]
    floor_w = links.noise[k] / links.direct[k]
    worth = links.per_nat[m] / price / floor_w
    features[m, FIRST_WATT] = min(worth, 1e9) if worth > 0 else 0.0
    if worth > 1:
        waking_w[m] = min((worth - 1) * floor_w, links.limit_w[m])


@inlined
def _best_user(links: Links, j: int, power_w: float, m: int, change_w: float) -> tuple[int, float]:
    """Cell j's best user at `power_w`, and its noise, if station m's power changed by `change_w`."""
    best, best_user, best_noise = -math.inf, 0, 1.0
    for seat in range(links.cell_users.shape[1]):
        k = links.cell_users[j, seat]
        noise = max(links.noise[k] + change_w * links.cross[m, k], 1.0)
        merit = term_of(links, j, k, power_w, noise) if links.ranks_by_term else links.direct[k] / noise
        if merit > best or seat == 0:
            best, best_user, best_noise = merit, k, noise
    return best_user, best_noise
