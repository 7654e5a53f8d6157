"""The hybrid agent's last step: the rate formula picks one of each subcarrier's proposals."""

import math
from typing import Any

import numpy as np

from ee_agents.older.subcarrier.features import SubcarrierFeatures
from ee_gym.model.kernels import GEE, PROD_EE, Network, nats, network_of, schedule, slot_term
from ee_gym.model.problem import OBJECTIVES
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats, Floats32, Ints
from ee_gym.support.jit import compiled, in_place
from ee_gym.tasks.actions import MU


class Picker:
    """The features and the choice among proposals for one scenario, in training and in use."""

    def __init__(self, scenario: Scenario) -> None:
        self.features = SubcarrierFeatures(scenario)
        net = network_of(scenario.problem_template)
        self._constants = tuple(net)  # Numba dispatches plain tuples faster than named ones.
        self._objective = OBJECTIVES.index(scenario.objective)
        self._unit_w = (net.limit_w[:, None] / MU).astype(np.float32)

    def power_w(self, levels: Floats32) -> Floats32:
        """Convert levels (B, N, P, M) in [-1, 1] to watts by the env's μ-law, ignoring any budget."""
        return (np.exp((levels + 1) * (math.log1p(MU) / 2)) - 1) * self._unit_w

    def pick(self, gain: Floats, levels: Floats32, noise: Floats | None = None) -> Ints:
        """Return the index (B, N) of each subcarrier's best proposal."""
        if levels.shape[2] == 1:
            return np.zeros(levels.shape[:2], np.int64)
        noise = np.empty((0, 0, 0)) if noise is None else noise
        return pick_proposals(self._constants, self._objective, gain, self.power_w(levels), noise)


@compiled
def pick_proposals(
    constants: tuple[Any, ...], objective: int, gain: Floats, proposals: Floats32, noise: Floats
) -> Ints:
    """Return the index (B, N) of the best of the proposed powers (B, N, P, M) on the frames (B, N, M, K).

    `noise` (B or 0, N, P) is added to the scores, in units of a typical score. Training explores with it.
    """
    net = Network(*constants)
    n_frames, n_subcarriers, n_proposals, n_cells = proposals.shape
    choice = np.zeros((n_frames, n_subcarriers), np.int64)
    power, sinr = np.empty((n_subcarriers, n_cells)), np.empty((n_subcarriers, n_cells))
    user = np.empty((n_subcarriers, n_cells), np.int64)
    for b in range(n_frames):
        term, consumed_w = np.zeros((n_subcarriers, n_proposals)), np.zeros((n_subcarriers, n_proposals))
        for p in range(n_proposals):
            for n in range(n_subcarriers):
                for m in range(n_cells):
                    power[n, m] = proposals[b, n, p, m]
            schedule(net, objective, gain[b], power, user, sinr)
            for n in range(n_subcarriers):
                for m in range(n_cells):
                    slot_w = net.static_w[n, m] + net.amplifier[n, m] * power[n, m]
                    rate = net.rate_per_nat * nats(sinr[n, m]) if sinr[n, m] > 0 else 0.0
                    term[n, p] += slot_term(objective, net.weights[n, user[n, m]], rate, slot_w)
                    consumed_w[n, p] += slot_w
        total, total_w = _most_efficient(term, consumed_w)
        price = total / total_w if objective == GEE else 0.0
        typical_score = (net.total_weight if objective == PROD_EE else total) / n_subcarriers
        for n in range(n_subcarriers):
            best = -math.inf
            for p in range(n_proposals):
                score = (
                    term[n, p]
                    - price * consumed_w[n, p]
                    + (typical_score * noise[b, n, p] if len(noise) else 0.0)
                )
                if score > best:
                    best, choice[b, n] = score, p
    return choice


@in_place
def _most_efficient(term: Floats, consumed_w: Floats) -> tuple[float, float]:
    """Return the total term and power if each subcarrier takes its most efficient proposal.

    Their ratio is close to the best GEE, and serves as Dinkelbach's price.
    """
    total = total_w = 0.0
    for n in range(len(term)):
        best = 0
        for p in range(1, term.shape[1]):
            best = p if term[n, p] * consumed_w[n, best] > term[n, best] * consumed_w[n, p] else best
        total, total_w = total + term[n, best], total_w + consumed_w[n, best]
    return total, total_w
