"""The features and controls of each station, for `Wideband` and for the shipped agents.

Saved agents and users' models depend on this layout.
"""

import math

import numpy as np

from ee_gym.model.cluster import reference_power_w
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import CENTRE_DB, UNIT_DB, Spaces
from ee_gym.support.checks import Floats, Floats32, Ints
from ee_gym.support.jit import compiled
from ee_gym.tasks.traffic.sleep import wanted_level
from ee_gym.tasks.traffic.task import traffic_of

BACKLOG, LOAD, NEED, FULLEST, SIGNAL, WEAKEST, INTERFERENCE, LEVEL, TIME_TO_WAKE = range(9)
SEND, POWER, DEPTH = range(3)
FULL_QUEUE, ARRIVALS = range(2)
BOUND = 5.0


class WidebandView:
    """Maps observations (B, size) to features (B, M, F), and controls (B, M, C) to actions."""

    def __init__(self, scenario: Scenario, who: str) -> None:
        traffic = traffic_of(scenario.task, who)
        if scenario.scheduling == "agent":
            raise ValueError(f"{who} leaves the choice of users to the env, so it needs scheduling='rule'")
        self._n_levels = len(traffic.levels(scenario).power) - 1
        self.n_features, self.n_controls = (9, 3) if traffic.sleep_levels else (7, 2)
        static_j = scenario.problem_template.static_power_w.sum(axis=0) * scenario.frame_s
        static_cost, bit_price = (traffic.energy_price or 1) * static_j, traffic.backlog_price / 1e6
        self.reward_unit, self._bit_price = float(static_cost.sum()), bit_price
        peak_bits = traffic.peak_bps(scenario) * scenario.frame_s
        if traffic.load_profile:  # The observed loads are shares of the highest rate.
            peak_bits = np.full_like(peak_bits, peak_bits.max())
        queue_bits = np.full(len(peak_bits), traffic.capacity_bits)
        # (2, K) The cost of holding a full queue, and a frame's arrivals, over the station's static cost.
        self._relative_cost = np.stack([queue_bits, peak_bits]) * (bit_price / static_cost)[scenario.serving]
        self._snr_shift = (CENTRE_DB + 10 * np.log10(reference_power_w(scenario).mean(axis=0))) / UNIT_DB
        symbols = scenario.n_subcarriers * scenario.bandwidth_hz * scenario.frame_s
        self._queue_symbols, self._has_profile = traffic.capacity_bits / symbols, bool(traffic.load_profile)
        self._layout = scenario.n_subcarriers, Spaces(scenario).n_gains, scenario.serving.astype(np.int64)

    def features(self, observations: Floats32) -> Floats32:
        return _features(
            observations,
            *self._layout,
            self._relative_cost,
            self._snr_shift,
            self._queue_symbols,
            self._has_profile,
            self.n_features,
        )

    def actions(self, observations: Floats32, controls: Floats) -> Floats32:
        return _actions(observations, *self._layout, self._n_levels, controls)

    def reward(self, reward: Floats | float, arrived_bits: Floats | float) -> Floats | float:
        """Scale the reward, without the first frame of waiting of new arrivals, which is unavoidable."""
        return (reward + self._bit_price * arrived_bits) / self.reward_unit


def discrete_controls(levels: Floats, n_depths: int) -> Floats:
    """Return (choices, C) the controls to send at each power level, then to enter each deeper sleep level."""
    rows = [(1, level, -1) for level in levels]
    rows += [(-1, -1, depth) for depth in np.linspace(-1, 1, max(n_depths - 1, 0))]
    controls = np.array(rows, float)
    return controls if n_depths else controls[:, :DEPTH]


@compiled
def _features(
    observations: Floats32,
    n_subcarriers: int,
    n_gains: int,
    serving: Ints,
    relative_cost: Floats,
    snr_shift: Floats,
    queue_symbols: float,
    has_profile: bool,
    n_features: int,
) -> Floats32:
    n_cells, n_users = len(snr_shift), len(serving)
    features, station = np.empty((len(observations), n_cells, n_features), np.float32), np.empty(9)
    for row in range(len(observations)):
        for m in range(n_cells):
            backlog = load = total_fill = fullest = weights = signal = interference = 0.0
            weakest = math.inf
            for k in range(n_users):
                if serving[k] != m:
                    continue
                fill = float(observations[row, n_gains + k])
                backlog += fill * relative_cost[FULL_QUEUE, k]
                load_share = observations[row, n_gains + n_users + k] if has_profile else 1.0
                load += relative_cost[ARRIVALS, k] * load_share
                total_fill, fullest = total_fill + fill, max(fullest, fill)
                # These are SNRs at the reference power in units of 20 dB, from −20 dB up.
                own_snr = strongest = -1.0
                for other in range(n_cells):
                    snr = 0.0
                    for n in range(n_subcarriers):
                        gain = observations[row, (n * n_cells + other) * n_users + k]
                        snr += max(gain + snr_shift[other], -1.0)
                    if other == m:
                        own_snr = snr / n_subcarriers
                    else:
                        strongest = max(strongest, snr / n_subcarriers)
                weight = fill + 1e-9  # Users are weighted by backlog, or equally if all queues are empty.
                weights += weight
                signal += weight * own_snr
                interference += weight * strongest
                weakest = min(weakest, own_snr) if fill > 0 else weakest
            station[BACKLOG] = math.log(backlog + 0.01) / 1.5 + 1
            station[LOAD] = math.log(load + 1e-3) / 1.5 + 2
            station[NEED] = 2 * math.log1p(total_fill * queue_symbols / 4) - 1
            # The jump sets a nearly empty queue apart from an empty queue.
            station[FULLEST] = 0.5 + fullest if fullest > 0 else -1.0
            station[SIGNAL], station[INTERFERENCE] = 2 * (signal / weights - 1), 2 * interference / weights
            station[WEAKEST] = min(2 * (weakest - 1), station[SIGNAL])
            station[LEVEL] = observations[row, m - 2 * n_cells]
            station[TIME_TO_WAKE] = observations[row, m - n_cells]
            for index in range(n_features):
                features[row, m, index] = min(max(station[index], -BOUND), BOUND)
    return features


@compiled
def _actions(
    observations: Floats32, n_subcarriers: int, n_gains: int, serving: Ints, n_levels: int, controls: Floats
) -> Floats32:
    n_cells = controls.shape[1]
    entries_per_cell = n_subcarriers + 1 if n_levels else n_subcarriers
    actions = np.empty((len(observations), entries_per_cell * n_cells), np.float32)
    for row in range(len(observations)):
        for m in range(n_cells):
            has_bits, wants_to_send = False, controls[row, m, SEND] > 0
            for k in range(len(serving)):
                has_bits |= serving[k] == m and observations[row, n_gains + k] > 0
            sends = has_bits and wants_to_send
            power = min(max(controls[row, m, POWER], -1.0), 1.0) if sends else -1.0
            for n in range(n_subcarriers):
                actions[row, n * n_cells + m] = power
            if n_levels:
                # A station keeps its sleep level until it is to send, or exploration would wake it at once.
                level = 0 if sends else round(observations[row, m - 2 * n_cells] * n_levels)
                if level == 0 and not has_bits and not wants_to_send:
                    level = 1 + wanted_level(controls[row, m, DEPTH], n_levels - 1)
                actions[row, n_subcarriers * n_cells + m] = 2 * level / n_levels - 1
    return actions
