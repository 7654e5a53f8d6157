"""Power control and sleeping for one frame with queues, by local search.

It maximizes  Σ_k (urgency_k · s_k − curvature · s_k² / 2) − power_price · γp − Σ_m wake_cost_m,
where s_k is the bits that user k is served, at most its backlog, and only stations that send pay to wake.
"""

import math
from typing import NamedTuple

import numpy as np

from ee_baselines.paper.shared_kernels import add_leakage, scheduled_links
from ee_gym.model.kernels import Network, copy_into, measure_sinr, nats, sinr_per_watt, station_total
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled, helper, in_place, inlined
from ee_gym.tasks.traffic.kernels import drift_reduction

GROUP = 4
"""Waking is decided jointly for this many stations at a time, by trying every subset of them."""
COARSE_STEPS, FINE_STEPS = (4.0, 2.0, 2.0), (2.0, 1.4, 1.2)


class Prices(NamedTuple):
    power_price: float
    curvature: float
    frame_s: float
    picks_users: bool  # Otherwise the env's rule does, and the search allows for it.


class Frame(NamedTuple):
    gain: Floats  # (N, M, K)
    backlog: Floats  # (K,) bits
    urgency: Floats  # (K,)
    wake_cost: Floats  # (M,)
    bits: Floats  # (N, K) what each slot would carry to each user at the present powers
    served: Floats  # (K,) bits
    user: Ints  # (N, M)


@compiled
def control_frames(
    net: Network, prices: Prices, gain: Floats, backlog: Floats, urgency: Floats, wake_cost: Floats
) -> tuple[Floats, Ints, Floats]:
    """Return the powers and users (F, N, M) for frames (F, N, M, K), and the bits (F, K) that they serve."""
    n_frames, n, m, k = gain.shape
    power, user = np.zeros((n_frames, n, m)), np.zeros((n_frames, n, m), np.int64)
    served = np.zeros((n_frames, k))
    for f in range(n_frames):
        _control(
            net,
            prices,
            Frame(gain[f], backlog[f], urgency[f], wake_cost[f], np.zeros((n, k)), served[f], user[f]),
            power[f],
        )
    return power, user, served


@helper
def _control(net: Network, prices: Prices, frame: Frame, power: Floats) -> None:
    n_cells = power.shape[1]
    best, trial = 0.0, np.empty(power.shape)
    for first in range(0, n_cells, GROUP):
        for subset in range(1, 1 << min(GROUP, n_cells - first)):
            copy_into(power, trial)
            cannot_pay = False
            for m in range(first, min(first + GROUP, n_cells)):
                wakes = bool(subset >> (m - first) & 1)
                cannot_pay |= wakes and _max_utility(net, prices, frame, m) <= frame.wake_cost[m]
                for n in range(len(power)):
                    trial[n, m] = _initial_power(net, n, m) if wakes else 0.0
            if not cannot_pay:
                score = _coordinate_ascent(net, prices, frame, COARSE_STEPS, trial)
                if score > best:
                    best = score
                    copy_into(trial, power)
    _coordinate_ascent(net, prices, frame, FINE_STEPS, power)


@helper
def _coordinate_ascent(
    net: Network, prices: Prices, frame: Frame, steps: tuple[float, ...], power: Floats
) -> float:
    """Improve the waking stations in turn, each paying for its interference; return the score."""
    cost, sensitivity = np.empty(power.shape), np.empty(power.shape)
    score = score_of(net, prices, frame, power)
    for step in steps:
        for m in range(power.shape[1]):
            if station_total(power, m) == 0:
                continue
            measure_sinr(frame.gain, power, frame.user, sensitivity)
            for n, j in np.ndindex(power.shape):
                k, sinr = frame.user[n, j], sensitivity[n, j]
                value_per_nat = 0.0
                if frame.served[k] < frame.backlog[k]:
                    value_per_bit = max(float(frame.urgency[k] - prices.curvature * frame.served[k]), 0.0)
                    value_per_nat = value_per_bit * (net.rate_per_nat * prices.frame_s)
                cost[n, j] = prices.power_price * net.amplifier[n, j]
                sensitivity[n, j] = value_per_nat * sinr / (1 + sinr)
            add_leakage(scheduled_links(frame.gain, frame.user)[1], power, sensitivity, cost)
            _improve_station(net, prices, frame, m, step, cost, power)
            score = score_of(net, prices, frame, power)
    return score


@in_place
def _improve_station(
    net: Network, prices: Prices, frame: Frame, m: int, step: float, cost: Floats, power: Floats
) -> None:
    """For each slot of station m, try its power divided by `step`, multiplied by `step`, and toggled."""
    utility = _serve(net, prices, frame, m)
    for n in range(len(power)):
        start_w = best_w = power[n, m]
        room_w = min(net.limit_w[n, m], net.budget_w[m] - station_total(power, m) + start_w)
        toggled_w = 0.0 if start_w > 0 else _initial_power(net, n, m)
        for wanted_w in (start_w / step, start_w * step, toggled_w):
            power[n, m] = max(min(wanted_w, room_w), 0.0)
            if power[n, m] != best_w:
                _rate_slot(net, prices, frame, power, n, m)
                trial = _serve(net, prices, frame, m)
                if trial - utility > cost[n, m] * (power[n, m] - best_w):
                    utility, best_w = trial, power[n, m]
        power[n, m] = best_w
        _rate_slot(net, prices, frame, power, n, m)


@in_place
def score_of(net: Network, prices: Prices, frame: Frame, power: Floats) -> float:
    """Return the objective at `power`, and bring the bits, served bits and users of `frame` up to date."""
    score = 0.0
    for m in range(power.shape[1]):
        for n in range(len(power)):
            _rate_slot(net, prices, frame, power, n, m)
            score -= prices.power_price * net.amplifier[n, m] * power[n, m]
        score += _serve(net, prices, frame, m) - (frame.wake_cost[m] if station_total(power, m) > 0 else 0.0)
    return score


@inlined
def _rate_slot(net: Network, prices: Prices, frame: Frame, power: Floats, n: int, m: int) -> None:
    """Set `frame.bits` to what slot (n, m) would carry to each of its cell's users."""
    for member in range(net.cell_users.shape[1]):
        k = net.cell_users[m, member]
        sinr = power[n, m] * sinr_per_watt(frame.gain, power, n, m, k)
        frame.bits[n, k] = net.rate_per_nat * prices.frame_s * nats(sinr) if sinr > 0 else 0.0


@inlined
def _serve(net: Network, prices: Prices, frame: Frame, m: int) -> float:
    """Schedule station m's slots in order, as the env does, and return its users' utility."""
    for member in range(net.cell_users.shape[1]):
        frame.served[net.cell_users[m, member]] = 0.0
    utility = 0.0
    for n in range(len(frame.bits)):
        best_metric, best_user, best_bits, best_gain = -math.inf, 0, 0.0, 0.0
        for member in range(net.cell_users.shape[1]):
            k = net.cell_users[m, member]
            left = frame.backlog[k] - frame.served[k]
            bits = min(frame.bits[n, k], left)
            gain = bits * (frame.urgency[k] - prices.curvature * (frame.served[k] + bits / 2))
            metric = gain if prices.picks_users else drift_reduction(left, bits)
            if metric > best_metric:
                best_metric, best_user, best_bits, best_gain = metric, k, bits, gain
        frame.user[n, m] = best_user
        frame.served[best_user] += best_bits
        utility += best_gain
    return utility


@in_place
def _max_utility(net: Network, prices: Prices, frame: Frame, m: int) -> float:
    """Return an upper bound on the utility that station m can gain in this frame."""
    utility = 0.0
    for k in net.cell_users[m]:
        bits = frame.backlog[k]
        if 0 <= frame.urgency[k] < prices.curvature * bits:  # The utility peaks before the queue is empty.
            bits = frame.urgency[k] / prices.curvature
        utility += bits * (frame.urgency[k] - prices.curvature * bits / 2)
    return utility


@inlined
def _initial_power(net: Network, n: int, m: int) -> float:
    """Return a power at which the amplifier consumes little beside the static power."""
    return min(
        0.2 * net.static_w[n, m] / net.amplifier[n, m], net.limit_w[n, m], net.budget_w[m] / len(net.limit_w)
    )
