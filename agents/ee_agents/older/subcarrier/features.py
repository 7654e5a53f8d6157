"""What a network that is shared by all subcarriers sees of each one.

Saved agents depend on this layout: changing it needs a new run format.
"""

import math

import numpy as np

from ee_gym.model.metrics import membership
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import UNIT_DB, Spaces
from ee_gym.support.checks import Floats32, Ints
from ee_gym.support.jit import compiled
from ee_gym.tasks.actions import lowest_level

LOWEST_GAIN = -3.0
"""Scaled gains are clipped at this value, 60 dB under a typical gain, which means that there is no link."""


def to_log_scale(ratio: np.ndarray | float) -> np.ndarray:
    """Convert a ratio to the observation's logarithmic scale."""
    return 10 * np.log10(ratio) / UNIT_DB


class SubcarrierFeatures:
    """The map from observations (B, size) to features (B, N, F), with each cell's users sorted by gain.

    A subcarrier's features are its gains; with stale reports, the long-term gains; the users' relative
    weights; each station's θ and limit; and the frame's mean gains to the best users, which indicate the
    price of power. Gains and limits are in units of θ/γ, the radiated power at which the amplifier consumes
    as much as the static part, so that one network serves many scenarios.
    """

    def __init__(self, scenario: Scenario) -> None:
        network, (_, m, k) = scenario.problem_template, scenario.shape
        self._spaces = Spaces(scenario)
        self._by_cell = np.argsort(scenario.serving, kind="stable")
        self._cell_start = np.concatenate([[0], membership(scenario.serving).sum(axis=1).cumsum()])
        unit_w = network.static_power_w / network.amplifier_factor
        self._gain_shift = to_log_scale(unit_w).astype(np.float32)
        relative_weight = network.weights / network.weights.mean()
        self._weights = np.log(np.maximum(relative_weight, 0.05)).astype(np.float32)
        relative_static = network.static_power_w / network.static_power_w.mean()
        self._constants = np.hstack(
            [np.log(relative_static), to_log_scale(network.limit_w / unit_w)], dtype=np.float32
        )
        n_gains = 2 * m * k if scenario.has_stale_reports else m * k
        self.size = n_gains + k + 2 * m + m * m

    def __call__(self, observations: Floats32) -> tuple[Floats32, Ints]:
        """Return the features, and the order (B, N, K) in which they list the users."""
        seen = self._spaces.split(observations)
        layers = seen.report[:, :, None]
        if seen.long_term.size:
            # A deep fade in an old report says little, so the report is averaged with the long-term gain.
            per_unit = np.float32(UNIT_DB * math.log(10) / 10)
            blend = (
                np.log((np.exp(seen.report * per_unit) + np.exp(seen.long_term * per_unit)) / 2) / per_unit
            )
            layers = np.stack(np.broadcast_arrays(blend, seen.long_term), axis=2)
        return _gather(
            layers.copy(),
            self._by_cell,
            self._cell_start,
            self._gain_shift,
            self._weights,
            self._constants,
            self.size,
        )


@compiled
def _gather(
    layers: Floats32,
    by_cell: Ints,
    cell_start: Ints,
    shift: Floats32,
    weights: Floats32,
    constants: Floats32,
    size: int,
) -> tuple[Floats32, Ints]:
    n_frames, n_subcarriers, n_layers, n_cells, n_users = layers.shape
    features = np.empty((n_frames, n_subcarriers, size), np.float32)
    order = np.empty((n_frames, n_subcarriers, n_users), np.int64)
    context_start = size - n_cells * n_cells
    for b in range(n_frames):
        context = np.zeros(n_cells * n_cells, np.float32)
        for n in range(n_subcarriers):
            for m in range(n_cells):  # A user's rank is the number of its cell's users with a higher gain.
                for member in range(cell_start[m], cell_start[m + 1]):
                    rank, own = cell_start[m], layers[b, n, 0, m, by_cell[member]]
                    for other_member in range(cell_start[m], cell_start[m + 1]):
                        other = layers[b, n, 0, m, by_cell[other_member]]
                        rank += (other > own) | ((other == own) & (other_member < member))
                    order[b, n, rank] = by_cell[member]
            column = 0
            for layer in range(n_layers):
                for m in range(n_cells):
                    for rank in range(n_users):
                        gain = layers[b, n, layer, m, order[b, n, rank]] + shift[n, m]
                        features[b, n, column] = max(gain, np.float32(LOWEST_GAIN))
                        column += 1
            for rank in range(n_users):
                features[b, n, column + rank] = weights[n, order[b, n, rank]]
            for index in range(constants.shape[1]):
                features[b, n, column + n_users + index] = constants[n, index]
            for m in range(n_cells):
                for cell in range(n_cells):
                    context[m * n_cells + cell] += features[b, n, m * n_users + cell_start[cell]]
        for n in range(n_subcarriers):
            for index in range(len(context)):
                features[b, n, context_start + index] = context[index] / n_subcarriers
    return features, order


def subcarrier_action_size(scenario: Scenario) -> int:
    _, m, k = scenario.shape
    return m + k if scenario.scheduling == "agent" else m


def join_subcarriers(scenario: Scenario, actions: Floats32, order: Ints) -> Floats32:
    """Join the subcarriers' actions (B, N, size) into the env's actions.

    A subcarrier's action is M power levels, followed by any scores for the users in the sorted `order`.
    """
    levels, sorted_scores = np.split(actions.clip(-1, 1), [scenario.n_cells], axis=-1)
    scores = np.empty_like(sorted_scores)
    if scores.size:
        np.put_along_axis(scores, order, sorted_scores, axis=-1)
    return Spaces.join_action(np.maximum(levels, lowest_level(scenario)), scores)


def muted_stations(count: int, n_cells: int, rng: np.random.Generator) -> np.ndarray:
    """Return which stations are muted (count, M) in each of `count` initial guesses.

    The local optima differ mostly in which stations are muted.
    """
    is_muted = np.arange(count)[:, None] % (2 ** min(n_cells, 30) - 1) >> np.arange(n_cells) & 1
    if 2**n_cells > 2 * count:
        is_muted[1:] = rng.random((count - 1, n_cells)) < 0.3
    return is_muted
