"""The candidate allocations that the graph network improves, and the prices at which they are scored."""

from typing import Any

import numpy as np

from ee_agents.older.graph.features import read_graphs
from ee_baselines.optimum.watt_costs import watt_costs
from ee_gym.model.cluster import reference_power_w
from ee_gym.model.kernels import GEE, PROD_EE, Network, assess_frames, network_of
from ee_gym.model.problem import OBJECTIVES
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats, Floats32
from ee_gym.support.jit import compiled

N_STARTS, STATIONS_IN_ALL_STARTS = 5, 24
"""A small cluster is tried from several starts. In a large cluster the choice of start matters little."""
MIN_POWER_SHARE = 1e-6


class Graphs:
    """Frames (B, N, M, K) with P candidate allocations of each subcarrier, and the best allocation so far."""

    def __init__(self, scenario: Scenario, gain: Floats, rng: np.random.Generator | None = None) -> None:
        """With `rng`, as in training, each subcarrier has a single candidate from a random start."""
        self.net, self.objective = network_of(scenario.problem_template), OBJECTIVES.index(scenario.objective)
        self.gain, self._has_budgets = gain, scenario.constraint == "per_bs"
        self.stays_on = self.objective == PROD_EE
        self.limit_w, reference_w = self.net.limit_w[:, None], reference_power_w(scenario)
        self._min_w = MIN_POWER_SHARE * reference_w[:, None]
        self.best_w = np.tile(reference_w, (len(gain), 1, 1))
        self._best_total = np.full(gain.shape[:2], -np.inf)
        self._set_prices(assess_frames(self.net, self.objective, gain, self.best_w)[0])
        is_on = _starts(
            gain[:, :, scenario.serving, np.arange(len(scenario.serving))][..., self.net.cell_users].max(
                axis=-1
            )
        )
        if rng is None:
            is_on = is_on[:, :, : max(1, STATIONS_IN_ALL_STARTS // scenario.n_cells)]
        else:
            is_on = np.take_along_axis(is_on, rng.integers(N_STARTS, size=(*gain.shape[:2], 1, 1)), axis=2)
        # In Prod-EE a station that would start off starts low.
        self._read(self.best_w[:, :, None] * np.where(is_on | (not self.stays_on), 1, 0.03), is_on)

    def move(self, log_share: Floats32, is_on: np.ndarray) -> None:
        """Set the candidates (B, N, P, M) to `exp(log_share)` × limit, and compute their features."""
        self._read(
            np.maximum(np.exp(np.minimum(log_share, 0), dtype=float) * self.limit_w, self._min_w), is_on
        )

    def best_power_w(self) -> Floats:
        """Return the best powers (B, N, M), scaled to any budget that they exceed or that has a price."""
        if not self._has_budgets:
            return self.best_w
        used = np.maximum(self.best_w.sum(axis=1, keepdims=True) / self.net.budget_w, 1e-300)
        return self.best_w / np.where(self._is_priced, np.maximum(used, 0.5), np.maximum(used, 1))

    def _read(self, on_w: Floats, is_on: np.ndarray) -> None:
        self.on_w = np.ascontiguousarray(on_w)
        self.is_on = np.ascontiguousarray(is_on | self.stays_on)
        self.features, self.edges, total, switch_on_w = read_graphs(
            self.net, self.objective, self.gain, self.cost, self.on_w, self.is_on
        )
        self.switch_on_w = np.maximum(switch_on_w, self._min_w)
        candidates = self.on_w, self.is_on, total
        self._set_prices(_keep_the_best(self.net, self.cost, *candidates, self.best_w, self._best_total))

    def _set_prices(self, gee: Floats) -> None:
        """Set a watt's cost: its energy at Dinkelbach's price, plus a binding budget's multiplier."""
        self.cost = (gee if self.objective == GEE else np.zeros_like(gee))[:, None, None] * self.net.amplifier
        if self._has_budgets:
            frames = zip(self.gain, self.cost, self.best_w, strict=True)
            energy_cost = self.cost
            self.cost = np.stack([watt_costs(self.net, self.objective, *frame) for frame in frames])
            self._is_priced = self.cost[:, :1] > energy_cost[:, :1]


@compiled
def _keep_the_best(
    net: Network, cost: Floats, on_w: Floats, is_on: Any, total: Floats, best_w: Floats, best_total: Floats
) -> Floats:
    """Replace each subcarrier's best allocation by any candidate that scores more. Return the GEE (B,)."""
    gee, n_cells = np.empty(len(total)), best_w.shape[2]
    for b in range(len(total)):
        rate = consumed_w = 0.0
        for n in range(total.shape[1]):
            for start in range(total.shape[2]):
                improvement = total[b, n, start] - best_total[b, n]
                for m in range(n_cells):
                    power_w = on_w[b, n, start, m] if is_on[b, n, start, m] else 0.0
                    improvement -= cost[b, n, m] * (power_w - best_w[b, n, m])
                if improvement > 0:
                    best_total[b, n] = total[b, n, start]
                    for m in range(n_cells):
                        best_w[b, n, m] = on_w[b, n, start, m] if is_on[b, n, start, m] else 0.0
            rate += best_total[b, n]
            for m in range(n_cells):
                consumed_w += net.static_w[n, m] + net.amplifier[n, m] * best_w[b, n, m]
        gee[b] = rate / consumed_w
    return gee


def _starts(strength: Floats) -> np.ndarray:
    """Return which stations are on (B, N, 5, M) in each of five starts.

    The first start has all on and the second none. The others each mute a third, by rank in `strength` (B, N,
    M).
    """
    third = (strength[..., None] > strength[..., None, :]).sum(axis=-1) % 3
    return np.stack([third >= 0, third < 0, third != 0, third != 1, third != 2], axis=2)
