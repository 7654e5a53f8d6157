"""Traffic in a few numbers for each station, for `Wideband` and for the agents that we train.

Saved agents and users' models depend on this layout.
"""

import math

import numpy as np

from ee_gym.model.cluster import reference_power_w
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import CENTRE_DB, UNIT_DB, Spaces
from ee_gym.support.checks import Floats, Floats32, Ints
from ee_gym.support.jit import compiled
from ee_gym.tasks.traffic import traffic_of
from ee_gym.tasks.traffic_sleep import wanted_level

BACKLOG, LOAD, NEED, FULLEST, SIGNAL, WEAKEST, INTERFERENCE, LEVEL, TIME_TO_WAKE = range(9)
SEND, POWER, DEPTH = range(3)
BOUND = 5.0


class WidebandView:
    """Observations (B, size) → features (B, M, F), and controls (B, M, C) → actions."""

    def __init__(self, scenario: Scenario, who: str) -> None:
        traffic = traffic_of(scenario.task, who)
        if scenario.scheduling == "agent":
            raise ValueError(f"{who} leaves the choice of users to the env, so it needs scheduling='rule'")
        self._n_levels = len(traffic.levels(scenario).power) - 1
        self.n_features, self.n_controls = (9, 3) if traffic.sleep_levels else (7, 2)
        static_j = scenario.network.static_power_w.sum(axis=0) * scenario.frame_s
        on_cost, bit_price = (traffic.energy_price or 1) * static_j, traffic.backlog_price / 1e6
        self.reward_unit, self._bit_price = float(on_cost.sum()), bit_price
        peak_bits = traffic.peak_bps(scenario) * scenario.frame_s
        # What a full queue costs in a frame, and a frame's arrivals, over the cost of a frame awake.
        self._by_user = (
            np.stack(
                [
                    np.full(len(peak_bits), traffic.capacity_bits),
                    peak_bits.max() + 0 * peak_bits if traffic.load_profile else peak_bits,
                ]
            )
            * (bit_price / on_cost)[scenario.serving]
        )
        self._snr_shift = (CENTRE_DB + 10 * np.log10(reference_power_w(scenario).mean(axis=0))) / UNIT_DB
        symbols = scenario.n_subcarriers * scenario.bandwidth_hz * scenario.frame_s
        self._queue_symbols, self._has_profile = traffic.capacity_bits / symbols, bool(traffic.load_profile)
        self._layout = scenario.n_subcarriers, Spaces(scenario).n_gains, scenario.serving.astype(np.int64)

    def features(self, observations: Floats32) -> Floats32:
        return _features(
            observations,
            *self._layout,
            self._by_user,
            self._snr_shift,
            self._queue_symbols,
            self._has_profile,
            self.n_features,
        )

    def actions(self, observations: Floats32, controls: Floats) -> Floats32:
        return _actions(observations, *self._layout, self._n_levels, controls)

    def reward(self, reward: Floats | float, arrived_bits: Floats | float) -> Floats | float:
        """Without the first frame of waiting of what has just arrived, which no policy can change."""
        return (reward + self._bit_price * arrived_bits) / self.reward_unit


def discrete_controls(levels: Floats, n_depths: int) -> Floats:
    """(choices, C) being awake at each power level, and then each of the `n_depths` − 1 sleep levels."""
    rows = [(1, level, -1) for level in levels]
    rows += [(-1, -1, depth) for depth in np.linspace(-1, 1, max(n_depths - 1, 0))]
    return np.array(rows, float)[:, : DEPTH + (n_depths > 0)]


@compiled
def _features(
    seen: Floats32,
    n_slots: int,
    n_gains: int,
    serving: Ints,
    by_user: Floats,
    snr_shift: Floats,
    queue_symbols: float,
    has_profile: bool,
    n_features: int,
) -> Floats32:
    n_cells, n_users = len(snr_shift), len(serving)
    features, one = np.empty((len(seen), n_cells, n_features), np.float32), np.empty(9)
    for row in range(len(seen)):
        for m in range(n_cells):
            backlog = load = filled = fullest = weights = signal = interference = 0.0
            weakest = math.inf
            for k in range(n_users):
                if serving[k] != m:
                    continue
                fill = float(seen[row, n_gains + k])
                backlog += fill * by_user[0, k]
                load += by_user[1, k] * (seen[row, n_gains + n_users + k] if has_profile else 1.0)
                filled, fullest = filled + fill, max(fullest, fill)
                own = loudest = -1.0  # SNRs at the reference power in units of 20 dB, from −20 dB up
                for other in range(n_cells):
                    snr = 0.0
                    for n in range(n_slots):
                        snr += max(seen[row, (n * n_cells + other) * n_users + k] + snr_shift[other], -1.0)
                    if other == m:
                        own = snr / n_slots
                    else:
                        loudest = max(loudest, snr / n_slots)
                weight = fill + 1e-9  # Users count by their backlogs, or alike if there are none.
                weights, signal, interference = (
                    weights + weight,
                    signal + weight * own,
                    interference + weight * loudest,
                )
                weakest = min(weakest, own) if fill > 0 else weakest
            one[BACKLOG], one[LOAD] = math.log(backlog + 0.01) / 1.5 + 1, math.log(load + 1e-3) / 1.5 + 2
            one[NEED] = 2 * math.log1p(filled * queue_symbols / 4) - 1
            one[FULLEST] = 0.5 + fullest if fullest > 0 else -1.0  # A few bits call for more than none do.
            one[SIGNAL], one[INTERFERENCE] = 2 * (signal / weights - 1), 2 * interference / weights
            one[WEAKEST] = min(2 * (weakest - 1), one[SIGNAL])
            one[LEVEL], one[TIME_TO_WAKE] = seen[row, m - 2 * n_cells], seen[row, m - n_cells]
            for index in range(n_features):
                features[row, m, index] = min(max(one[index], -BOUND), BOUND)
    return features


@compiled
def _actions(
    seen: Floats32, n_slots: int, n_gains: int, serving: Ints, n_levels: int, controls: Floats
) -> Floats32:
    n_cells = controls.shape[1]
    actions = np.empty((len(seen), (n_slots + (n_levels > 0)) * n_cells), np.float32)
    for row in range(len(seen)):
        for m in range(n_cells):
            has_bits, is_up = False, controls[row, m, SEND] > 0
            for k in range(len(serving)):
                has_bits |= serving[k] == m and seen[row, n_gains + k] > 0
            power = min(max(controls[row, m, POWER], -1.0), 1.0) if has_bits and is_up else -1.0
            for n in range(n_slots):
                actions[row, n * n_cells + m] = power
            if n_levels:
                # A sleeper keeps its level until it is to send, or an exploring agent would wake it at once.
                level = 0 if has_bits and is_up else round(seen[row, m - 2 * n_cells] * n_levels)
                if level == 0 and not has_bits and not is_up:
                    level = 1 + wanted_level(controls[row, m, DEPTH], n_levels - 1)
                actions[row, n_slots * n_cells + m] = 2 * level / n_levels - 1
    return actions
