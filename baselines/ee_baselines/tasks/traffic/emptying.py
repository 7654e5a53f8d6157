"""Water-filling each user's slots so that they just empty its queue, which a search in steps would miss."""

import math

import numpy as np

from ee_baselines.tasks.traffic.search import Frame, Prices, score_of
from ee_gym.model.kernels import Network, copy_into, nats, scale_to_budget, sinr_per_watt, station_total
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled, in_place

ROUNDS, NEWTON_STEPS = 5, 6
SPREAD_STEPS = (2.0, 2.0, 1.4, 1.2, 1.1)
MARGIN = 1.0005
"""The target is a little above the backlog, so that the other stations' changes leave no bits behind."""


@compiled
def empty_queues(
    net: Network, prices: Prices, gain: Floats, backlog: Floats, urgency: Floats, power: Floats, user: Ints
) -> None:
    """Improve `power` and `user` (F, N, M). New powers change the env's choice of users, hence the rounds."""
    _, n, m, k = gain.shape
    trial, sinr_slope, bits, served = np.empty((n, m)), np.empty(n), np.zeros((n, k)), np.zeros(k)
    for f in range(len(gain)):
        frame = Frame(gain[f], backlog[f], urgency[f], np.zeros(m), bits, served, user[f])
        best = score_of(net, prices, frame, power[f])
        if not best > 0:
            continue
        for starts_uniform in range(2):
            copy_into(power[f], trial)
            if starts_uniform:
                _set_uniform_power(net, prices, frame, trial)
            for _ in range(ROUNDS):
                score = score_of(net, prices, frame, trial)
                if score > best:
                    best = score
                    copy_into(trial, power[f])
                for station in range(m):
                    for own in net.cell_users[station]:
                        _water_fill_user(net, prices, frame, station, own, sinr_slope, trial)
                    scale_to_budget(trial, station, net.budget_w[station])
        score_of(net, prices, frame, power[f])  # This sets `user` for the best powers.


@in_place
def _set_uniform_power(net: Network, prices: Prices, frame: Frame, power: Floats) -> None:
    """Give all slots of a station that sends one power: the least that empties its queues."""
    for m in range(power.shape[1]):
        for n in range(len(power)):
            power[n, m] = station_total(power, m) / len(power) if n == 0 else power[0, m]
    for step in SPREAD_STEPS:
        score_of(net, prices, frame, power)
        for m in range(power.shape[1]):
            is_emptied = True
            for k in net.cell_users[m]:
                is_emptied &= frame.served[k] > 0.9999 * frame.backlog[k] - 1
            for n in range(len(power)):
                power[n, m] = min(power[n, m] * (1 / step if is_emptied else step), net.limit_w[n, m])
            scale_to_budget(power, m, net.budget_w[m])


@in_place
def _water_fill_user(
    net: Network, prices: Prices, frame: Frame, m: int, k: int, sinr_slope: Floats, power: Floats
) -> None:
    """Set the slots that station m gives user k, if they carry all of its backlog or nearly."""
    level, bits_per_nat = 0.0, net.rate_per_nat * prices.frame_s
    for n in range(len(power)):
        is_own = frame.user[n, m] == k and power[n, m] > 0
        sinr_slope[n] = sinr_per_watt(frame.gain, power, n, m, k) if is_own else 0.0
        if sinr_slope[n] > 0:
            level = max(level, net.amplifier[n, m] * (power[n, m] + 1 / sinr_slope[n]))
    if level == 0 or frame.served[k] < 0.7 * frame.backlog[k]:
        return
    for _ in range(NEWTON_STEPS):
        missing_nats, n_free = MARGIN * frame.backlog[k] / bits_per_nat, 0
        for n in range(len(power)):
            if sinr_slope[n] > 0:
                power[n, m] = min(
                    max(level / net.amplifier[n, m] - 1 / sinr_slope[n], 0.0), net.limit_w[n, m]
                )
                missing_nats -= nats(power[n, m] * sinr_slope[n])
                if 0 < power[n, m] < net.limit_w[n, m]:
                    n_free += 1
        level *= math.exp(min(max(missing_nats / max(n_free, 1), -3.0), 3.0))
