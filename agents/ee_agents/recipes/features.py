"""The features of each slot: gains selected from the observation, and the env's constants.

Gains are only scaled, ranked and averaged. No SINR or rate is computed.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Box, Space
from torch import nn

from ee_agents.env_record import EnvRecord
from ee_gym.model.cluster import Cluster, reference_power_w
from ee_gym.simulation.spaces import BOUND, CENTRE_DB, UNIT_DB, decode_gain, encode_gain
from ee_gym.support.checks import Floats, Floats32, Ints
from ee_gym.support.jit import compiled, inlined
from ee_gym.tasks.actions import lowest_level, reference_levels

MOST_USERS, MOST_STATIONS = 2, 4
"""A slot's features cover this many of the best users at each of this many stations, its own included."""
GAIN_SCALE, GAIN_FLOOR = 2.5, -2.0
"""Observed gains are clipped at this floor, and scaled to a standard deviation near 1."""
REFERENCE_DBW = -19.0
"""The reference power of the paper's setting. Gains are shifted by a slot's distance from it."""
NOISE_GAIN = (-REFERENCE_DBW - CENTRE_DB) / UNIT_DB
"""The observed gain at which the reference power gives an SNR of 0 dB."""
INTERFERER_SHARE = 0.75
"""Below 1, because a strong interferer may lower its power."""


class Slots(NamedTuple):
    """B frames, each with N × M slots in the order of the env's action."""

    features: torch.Tensor  # (B, N × M, n_features)
    neighbours: torch.Tensor  # (B, N × M, n_stations) the slots that its features cover, itself first


class SlotFeatures(nn.Module):
    """Turns observations of a full-buffer env into `Slots`.

    Attributes:
        reference_level: (N × M,) the power levels that a network's output of 0 stands for.
        lowest_level: −1, unless a slot that is off makes the objective 0.
    """

    reference_level: torch.Tensor

    def __init__(self, record: EnvRecord) -> None:
        super().__init__()
        cluster = cluster_of(record)
        self._shape, serving = cluster.shape, np.array(record.serving)
        self._trust = None if record.report_trust is None else np.array(record.report_trust)
        self._users_by_cell = np.argsort(serving, kind="stable")
        self._cell_starts = np.searchsorted(serving[self._users_by_cell], np.arange(cluster.n_cells + 1))
        shift_db = 10 * np.log10(reference_power_w(cluster)) - REFERENCE_DBW
        self._shift = (shift_db / UNIT_DB).astype(np.float32)
        self.register_buffer("reference_level", torch.tensor(reference_levels(cluster).ravel()), False)
        self.lowest_level = lowest_level(cluster)

        network = cluster.problem_template
        has_weights = cluster.objective in ("sum_ee", "prod_ee")
        log_weight = np.log2(np.maximum(network.weights / network.weights.mean(), 1 / 16)) * has_weights
        self._rank_bonus = log_weight.astype(np.float32)
        self._user_constants = _varying(log_weight)
        self._slot_constants = _varying(
            np.log2(network.static_power_w), np.log2(network.amplifier_factor), np.log2(network.limit_w)
        )
        self._n_users = min(MOST_USERS, int(np.bincount(serving).max()))
        self.n_stations = min(MOST_STATIONS, cluster.n_cells)
        n_senders = self.n_stations + (cluster.n_cells > self.n_stations)
        per_user = n_senders * (1 if self._trust is None else 2) + self._user_constants.shape[-1]
        per_station = self._n_users * per_user + self._slot_constants.shape[-1]
        self.n_features = self.n_stations * per_station + 2

    def forward(self, observation: torch.Tensor) -> Slots:
        gain = self._gains(observation.detach().cpu().numpy())
        users = _best_users(gain, self._rank_bonus, self._users_by_cell, self._cell_starts, self._n_users)
        stations = _nearest_stations(gain, users, self.n_stations)
        features = np.empty((*stations.shape[:3], self.n_features), np.float32)
        _write_features(gain, users, stations, self._slot_constants, self._user_constants, features)
        n_subcarriers, n_cells, _ = self._shape
        neighbours = stations + n_cells * np.arange(n_subcarriers)[:, None, None]
        return Slots(
            *(torch.from_numpy(one).flatten(1, 2).to(observation.device) for one in (features, neighbours))
        )

    def _gains(self, observation: Floats32) -> Floats32:
        """(B, N, M, K, kinds) the expected gain at the reference power, and any long-term gain beside it."""
        report, long_term = np.split(observation.astype(np.float32, copy=False), [math.prod(self._shape)], 1)
        gain = report.reshape(-1, *self._shape, 1)
        if self._trust is not None:
            long_term = long_term.reshape(len(gain), -1, *self._shape[1:])
            expected = self._trust * decode_gain(gain[..., 0]) + (1 - self._trust) * decode_gain(long_term)
            gain = np.stack(np.broadcast_arrays(encode_gain(expected), long_term), axis=-1)
        return gain + self._shift[..., None, None]


def can_read(record: EnvRecord, observation_space: Space, action_space: Space) -> bool:
    """Whether the spaces belong to a full-buffer env with scheduling='rule'."""
    n, m, k = cluster_of(record).shape
    sizes = [n * m * k] if record.report_trust is None else [(n + 1) * m * k, 2 * n * m * k]
    is_observed = any(observation_space == Box(-BOUND, BOUND, (size,)) for size in sizes)
    return is_observed and action_space == Box(-1, 1, (n * m,))


def cluster_of(record: EnvRecord) -> Cluster:
    """The env's constants. GEE depends on θ only through its sum, so there every slot gets the mean."""
    settings = {name: record.settings[name] for name in Cluster.fields() if name in record.settings}
    if settings["objective"] == "gee":
        settings["static_power_w"] = Cluster(**settings).problem_template.static_power_w.mean()
    return Cluster(**settings)


def _varying(*constants: Floats) -> Floats32:
    """Stacks the constants on a last axis, centred, and leaves out any that is the same everywhere."""
    stacked = np.stack(constants, axis=-1)
    centred = stacked - stacked.mean(axis=(0, 1))
    return np.ascontiguousarray(centred[..., np.ptp(stacked, axis=(0, 1)) > 0], np.float32)


@compiled
def _best_users(gain: Floats32, bonus: Floats32, by_cell: Ints, cell_starts: Ints, count: int) -> Ints:
    """(B, N, M, count) each cell's best users in order; a smaller cell repeats its last.

    A user's score is its own gain and `bonus` (N, K), less a share of its strongest interferer's gain.
    """
    users, score = np.empty((*gain.shape[:3], count), np.int64), np.empty(gain.shape[3], np.float32)
    for b, n, m in np.ndindex(gain.shape[:3]):
        first, end = int(cell_starts[m]), int(cell_starts[m + 1])
        for index in range(first, end):
            user, interferer = by_cell[index], NOISE_GAIN
            for sender in range(gain.shape[2]):
                interferer = max(interferer, gain[b, n, sender, user, 0] if sender != m else NOISE_GAIN)
            score[index] = gain[b, n, m, user, 0] + bonus[n, user] - INTERFERER_SHARE * interferer
        for rank in range(count):
            if rank < end - first:
                user = by_cell[_pop_best(score, first, end)]
            users[b, n, m, rank] = user
    return users


@compiled
def _nearest_stations(gain: Floats32, users: Ints, count: int) -> Ints:
    """(B, N, M, count) each station, and then the other stations by their coupling to it.

    The coupling is the stronger of two gains: from either station to the other's best user.
    """
    n_cells = gain.shape[2]
    stations, coupling = np.empty((*gain.shape[:3], count), np.int64), np.empty(n_cells, np.float32)
    for b, n, m in np.ndindex(gain.shape[:3]):
        for other in range(n_cells):
            incoming, outgoing = (
                gain[b, n, other, users[b, n, m, 0], 0],
                gain[b, n, m, users[b, n, other, 0], 0],
            )
            coupling[other] = max(incoming, outgoing)
        coupling[m] = np.inf
        for rank in range(count):
            stations[b, n, m, rank] = _pop_best(coupling, 0, n_cells)
    return stations


@inlined
def _pop_best(values: Floats32, first: int, end: int) -> int:
    """The index of the largest value in a range. That value is set to −∞."""
    best = first
    for index in range(first + 1, end):
        if values[index] > values[best]:
            best = index
    values[best] = -np.inf
    return best


@compiled
def _write_features(
    gain: Floats32,
    users: Ints,
    stations: Ints,
    slot_constants: Floats32,
    user_constants: Floats32,
    features: Floats32,
) -> None:
    """Fills `features` (B, N, M, n_features).

    Each neighbouring station has its constants, and then each of its best users' constants and gains.
    Last come the best users' mean gain over the band, in the slot's cell and in the cluster.
    """
    n_frames, n_subcarriers, n_cells, _ = stations.shape
    band_mean, is_seen = np.empty(n_cells, np.float32), np.empty(n_cells, np.bool_)
    for b in range(n_frames):
        band_mean[:] = 0
        for n, m in np.ndindex(n_subcarriers, n_cells):
            band_mean[m] += max(gain[b, n, m, users[b, n, m, 0], 0], GAIN_FLOOR) / n_subcarriers
        cluster_mean = band_mean.mean()
        for n, m in np.ndindex(n_subcarriers, n_cells):
            row, seen, column = features[b, n, m], stations[b, n, m], 0
            is_seen[:] = False
            for cell in seen:
                is_seen[cell] = True
            for cell in seen:
                column = _write(row, column, slot_constants[n, cell])
                for user in users[b, n, cell]:
                    column = _write(row, column, user_constants[n, user])
                    for kind in range(gain.shape[4]):
                        column = _write_gains(row, column, gain[b, n, :, user, kind], seen, is_seen)
            row[column], row[column + 1] = band_mean[m], cluster_mean


@inlined
def _write(row: Floats32, column: int, values: Floats32) -> int:
    """Writes the values from `column` on, and returns the next free column."""
    for index in range(len(values)):
        row[column + index] = values[index]
    return column + len(values)


@inlined
def _write_gains(row: Floats32, column: int, gain: Floats32, seen: Ints, is_seen: np.ndarray) -> int:
    """Writes a user's gains (M,) from the stations in `seen`, and the strongest gain from any other."""
    for place in range(len(seen)):
        row[column + place] = GAIN_SCALE * max(gain[seen[place]], GAIN_FLOOR)
    if len(seen) == len(gain):
        return column + len(seen)
    strongest = GAIN_FLOOR
    for sender in range(len(gain)):
        strongest = max(strongest, GAIN_FLOOR if is_seen[sender] else gain[sender])
    row[column + len(seen)] = GAIN_SCALE * strongest
    return column + len(seen) + 1
