"""The node and edge features that the rate formula gives each station at the present powers, compiled.

A station is either on, at its power `on_w`, or muted. Muted means off, except in Prod-EE, where stations stay
on and the features compare with a tenth of their power. Saved agents depend on this layout: changing it needs
a new run format.
"""

import math
from typing import Any

import numpy as np

from ee_gym.model.kernels import PROD_EE, Network
from ee_gym.model.links import (
    Links,
    interference_free_power,
    links_of,
    measure_links,
    slot_slopes,
    term_of,
    watt_price,
)
from ee_gym.support.checks import Floats, Floats32
from ee_gym.support.jit import compiled, inlined

N_FEATURES, N_EDGES = 17, 3
ADVANTAGE, SLOPE, STEP, MARGIN, NEIGHBOUR_GAIN, SINR, FIRST_WATT = 0, 1, 2, 3, 4, 10, 16
"""These are the indices of the features that other code reads.

ADVANTAGE is what being on adds to the score, and SLOPE is its derivative in ln(power). STEP is the ratio of
the water-filling power to `on_w`. NEIGHBOUR_GAIN is the most that a strongly coupled neighbour would gain by
switching, and MARGIN is the station's own gain from switching less that. The features from SINR on are ratios
of powers. For a station that is off, FIRST_WATT is its first watt's value over its cost."""
STRONG_COUPLING_NATS = 0.25
"""Two stations are strongly coupled if the interference of either costs the other this many nats."""
LOSS_CAUSED, LOSS_SUFFERED, NOISE_SHARE = range(N_EDGES)


@compiled
def read_graphs(
    net: Network, objective: int, gain: Floats, cost: Floats, on_w: Floats, is_on: Any
) -> tuple[Floats32, Floats32, Floats, Floats]:
    """Compute the features of P candidate allocations `on_w`, `is_on` (B, N, P, M) of frames (B, N, M, K).

    A watt costs `cost` (B, N, M). Returns the node features (B, N, P, M, F); the edge features (B, N, P, M,
    E, M); each candidate's sum of objective terms (B, N, P); and the best power (B, N, P, M) at which to
    switch on each station that is off.
    """
    n_frames, n_subcarriers, n_starts, n_cells = on_w.shape
    features = np.empty((n_frames, n_subcarriers, n_starts, n_cells, N_FEATURES), np.float32)
    edges = np.zeros((n_frames, n_subcarriers, n_starts, n_cells, N_EDGES, n_cells), np.float32)
    total, switch_on_w = np.zeros(on_w.shape[:3]), np.empty(on_w.shape)
    power, caused_loss, leakage = np.empty(n_cells), np.empty(n_cells), np.empty(n_cells)
    worst = np.empty(gain.shape[3])
    for b, n in np.ndindex(n_frames, n_subcarriers):
        links = links_of(net, objective, gain[b], cost[b], n)
        # Scores are in units of a typical nat, so one network serves every scale of constants and weights.
        unit = (
            slot_slopes(objective, links.weights.mean(), 20.0, net.rate_per_nat, links.static_w.mean())[0]
            + 1e-300
        )
        for start in range(n_starts):
            on_power, nodes, node_edges = on_w[b, n, start], features[b, n, start], edges[b, n, start]
            for m in range(n_cells):
                power[m] = on_power[m] if is_on[b, n, start, m] else 0.0
                caused_loss[m] = leakage[m] = 0.0
            measure_links(links, power)
            _find_worst_interference(links, power, worst)
            for j in range(n_cells):
                blocker = _blocking_interferer(links, j, power, worst)
                total[b, n, start] += _add_losses_of_cell(
                    links, j, blocker, on_power, power, unit, caused_loss, leakage, node_edges
                )
            for m in range(n_cells):
                switch_on_w[b, n, start, m] = _write_node_features(
                    links, m, on_power[m], power[m] > 0, caused_loss[m], leakage[m], unit, nodes
                )
                if power[m] == 0:
                    _switch_on_at_water_level(links, m, power, nodes, switch_on_w[b, n, start])
            _compare_with_neighbours(power, node_edges, nodes)
    return features, edges, total, switch_on_w


@inlined
def _find_worst_interference(links: Links, power: Floats, worst: Floats) -> None:
    """Fill `worst` (K,) with the interference that each user gets from its strongest interferer."""
    for k in range(len(worst)):
        worst[k] = 0.0
    for m in range(len(power)):
        power_w = power[m]
        for k in range(len(worst)):
            worst[k] = max(worst[k], power_w * links.cross[m, k])


@inlined
def _blocking_interferer(links: Links, j: int, power: Floats, worst: Floats) -> int:
    """Return the station whose muting would make another user of cell j the best, or −1 if none would."""
    if not power[j] > 0:
        return -1
    k, blocked = links.user[j], -1
    best = 0.0 if links.ranks_by_term else links.direct[k] / links.noise[k]
    for member in range(links.cell_users.shape[1]):
        other = links.cell_users[j, member]
        rest = max(links.noise[other] - worst[other], 1.0)
        if other != k and links.direct[other] > best * rest and rest < 0.7 * links.noise[other]:
            blocked, best = other, links.direct[other] / rest
    if blocked < 0:
        return -1
    for m in range(len(power)):
        if power[m] * links.cross[m, blocked] == worst[blocked]:
            return m
    return -1


@inlined
def _add_losses_of_cell(
    links: Links,
    j: int,
    blocker: int,
    on_power: Floats,
    power: Floats,
    unit: float,
    caused_loss: Floats,
    leakage: Floats,
    edges: Floats32,
) -> float:
    """Add up what each station, when on, costs cell j by interference. Return cell j's objective term.

    The whole loss goes into `caused_loss` (M,), and the loss due to the last watt into `leakage` (M,).
    """
    k, muted_share = links.user[j], _muted_share(links)
    signal, noise, per_nat = power[j] * links.direct[k], links.noise[k], links.per_nat[j]
    term, per_noise = term_of(links, j, k, power[j], noise), 1 / noise
    per_interference = per_nat * signal * per_noise / (noise + signal)
    for m in range(len(power)):
        share, is_on = on_power[m] * links.cross[m, k] * per_noise, power[m] > 0
        edges[j, NOISE_SHARE, m] = share if is_on else 0.0
        if m == j or power[j] == 0:
            continue
        if share < 0.1 and m != blocker:  # Most links are weak, and need no logarithm.
            slope = per_interference * links.cross[m, k]
            lost = slope * on_power[m] * (1 - muted_share) * (1 + (share if is_on else -share) / 2)
        else:
            other, changed = _best_user(
                links, j, power[j], m, (muted_share - 1 if is_on else 1) * on_power[m]
            )
            lost = abs(term_of(links, j, other, power[j], changed) - term)
            other, changed = (k, noise) if is_on else (other, changed)
            received = power[j] * links.direct[other]
            slope = per_nat * received * links.cross[m, other] / (changed * (changed + received))
        lost = lost if lost < 1e9 * unit else 0.0  # A dead link makes Prod-EE's terms infinite.
        edges[m, LOSS_CAUSED, j] = edges[j, LOSS_SUFFERED, m] = lost / (unit + lost)
        caused_loss[m] += lost
        leakage[m] += slope
    return term


@inlined
def _muted_share(links: Links) -> float:
    return 0.1 if links.objective == PROD_EE else 0.0


@inlined
def _compare_with_neighbours(power: Floats, edges: Floats32, features: Floats32) -> None:
    """Tell each station what its neighbours gain by switching, since switching together may harm both."""
    for m in range(len(power)):
        features[m, MARGIN] = -features[m, ADVANTAGE] if power[m] > 0 else features[m, ADVANTAGE]
    for j in range(len(power)):
        if not features[j, MARGIN] > 0:
            continue
        for m in range(len(power)):
            coupling = max(edges[j, LOSS_CAUSED, m], edges[j, LOSS_SUFFERED, m])
            if coupling > STRONG_COUPLING_NATS / (1 + STRONG_COUPLING_NATS):
                features[m, NEIGHBOUR_GAIN] = max(features[m, NEIGHBOUR_GAIN], features[j, MARGIN])
    for m in range(len(power)):
        features[m, MARGIN] -= features[m, NEIGHBOUR_GAIN]


@inlined
def _write_node_features(
    links: Links,
    m: int,
    on_w: float,
    is_on: bool,
    caused_loss: float,
    leakage: float,
    unit: float,
    features: Floats32,
) -> float:
    """Fill station m's row of `features`, and return its best power without interference."""
    muted_w = _muted_share(links) * on_w
    k, noise = _best_user(links, m, on_w, m, 0.0)
    strongest, runner_up = k, 0.0
    for member in range(links.cell_users.shape[1]):
        other = links.cell_users[m, member]
        strongest = other if links.direct[other] > links.direct[strongest] else strongest
        if other != k:
            runner_up = max(runner_up, links.direct[other] / links.noise[other])
    sinr, consumed_w = on_w * links.direct[k] / noise, links.static_w[m] + links.amplifier[m] * on_w
    per_nat, per_watt = slot_slopes(links.objective, links.weights[k], sinr, links.rate_per_nat, consumed_w)
    own = term_of(links, m, k, on_w, noise) - term_of(links, m, k, muted_w, noise) if sinr > 0 else 0.0
    own = (own - links.cost[m] * (on_w - muted_w)) / unit
    energy_cost = (links.cost[m] + per_watt * links.amplifier[m]) * on_w
    marginal_value = per_nat * sinr / (1 + sinr)
    marginal_cost = energy_cost + leakage * on_w + 1e-300
    step = (
        marginal_value / marginal_cost
        if links.objective == PROD_EE or sinr == 0
        else per_nat / marginal_cost - 1 / sinr
    )
    alone_w = interference_free_power(links, m, strongest)
    values = (
        own - caused_loss / unit,  # ADVANTAGE
        (marginal_value - marginal_cost) / unit,  # SLOPE
        min(max(step, 0.05), 20.0, links.limit_w[m] / on_w),  # STEP
        0.0,  # MARGIN, which is filled in later
        0.0,  # NEIGHBOUR_GAIN, likewise
        own,
        leakage * on_w / unit,
        energy_cost / unit,
        per_nat / unit,
        1.0 if is_on else -1.0,
        sinr,  # SINR
        on_w * links.direct[k],
        on_w * runner_up,
        alone_w * links.direct[strongest],
        alone_w / on_w,
        links.limit_w[m] / on_w - 1,
        0.0,  # FIRST_WATT, which is filled in later
    )
    for index, value in enumerate(values):
        features[m, index] = min(max(value, -1e9), 1e9)
    return alone_w


@inlined
def _switch_on_at_water_level(
    links: Links, m: int, power: Floats, features: Floats32, switch_on_w: Floats
) -> None:
    """If a first watt pays, switch on at the water-filling power, not the interference-free power."""
    price, k = watt_price(links, m, power), links.user[m]
    floor_w = links.noise[k] / links.direct[k]
    value_per_cost = links.per_nat[m] / price / floor_w
    features[m, FIRST_WATT] = min(value_per_cost, 1e9) if value_per_cost > 0 else 0.0
    if value_per_cost > 1:
        switch_on_w[m] = min((value_per_cost - 1) * floor_w, links.limit_w[m])


@inlined
def _best_user(links: Links, j: int, power_w: float, m: int, change_w: float) -> tuple[int, float]:
    """Return cell j's best user at `power_w`, and its noise, if station m's power changed by `change_w`."""
    best, best_user, best_noise = -math.inf, 0, 1.0
    for member in range(links.cell_users.shape[1]):
        k = links.cell_users[j, member]
        noise = max(links.noise[k] + change_w * links.cross[m, k], 1.0)
        metric = term_of(links, j, k, power_w, noise) if links.ranks_by_term else links.direct[k] / noise
        if metric > best or member == 0:
            best, best_user, best_noise = metric, k, noise
    return best_user, best_noise
