"""Scalar WMMSE for the sum rate, with the users rescheduled after every update.

After Shi, Razaviyayn, Luo and He, IEEE Trans. Signal Process. 59(9), 2011. With the receivers and
the MSE weights written out, the update is  sqrt(p) ← numerator / (denominator + λ).
"""

import math

import numpy as np

from ee_baselines.paper.shared_kernels import add_leakage, has_settled, scheduled_links
from ee_gym.model.kernels import Network, assess, station_total
from ee_gym.support.checks import Floats
from ee_gym.support.jit import helper, in_place

MAX_BISECTIONS = 200
"""At a high SINR the first bracket is wider than λ by about that SINR."""


@helper
def maximize_sum_rate(
    net: Network, objective: int, gain: Floats, power: Floats, tol: float, history: Floats
) -> int:
    user, sinr = np.empty(power.shape, np.int64), np.empty(power.shape)
    numerator, denominator, sensitivity = np.empty(power.shape), np.empty(power.shape), np.empty(power.shape)
    history[0] = assess(net, objective, gain, power, user, sinr)
    for iteration in range(1, len(history)):
        for n in range(len(power)):
            for m in range(power.shape[1]):
                is_on = sinr[n, m] > 0
                sensitivity[n, m] = sinr[n, m] / (1 + sinr[n, m])
                numerator[n, m] = sinr[n, m] / math.sqrt(power[n, m]) if is_on else 0.0
                denominator[n, m] = sensitivity[n, m] * sinr[n, m] / power[n, m] if is_on else 0.0
        add_leakage(scheduled_links(gain, user)[1], power, sensitivity, denominator)
        for m in range(power.shape[1]):
            _update_station(net, m, numerator, denominator, power)
        history[iteration] = assess(net, objective, gain, power, user, sinr)
        if has_settled(history[iteration - 1], history[iteration], tol):
            break
    return iteration


@in_place
def _update_station(net: Network, m: int, numerator: Floats, denominator: Floats, power: Floats) -> None:
    """Update station m's powers, by bisection on λ if its budget binds."""
    if _set_powers(net, m, numerator, denominator, 0.0, power) < net.budget_w[m]:
        return
    low, high = 0.0, station_total(numerator, m) / math.sqrt(net.budget_w[m])
    for _ in range(MAX_BISECTIONS):
        if high - low <= 1e-12 * high:
            break
        middle = (low + high) / 2
        if _set_powers(net, m, numerator, denominator, middle, power) >= net.budget_w[m]:
            low = middle
        else:
            high = middle
    _set_powers(net, m, numerator, denominator, high, power)


@in_place
def _set_powers(
    net: Network, m: int, numerator: Floats, denominator: Floats, multiplier: float, power: Floats
) -> float:
    total_w = 0.0
    for n in range(len(power)):
        wanted = (numerator[n, m] / (denominator[n, m] + multiplier)) ** 2
        power[n, m] = min(wanted, net.limit_w[n, m]) if wanted > 0 else 0.0
        total_w += power[n, m]
    return total_w
