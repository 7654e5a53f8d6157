"""The features of `features.py` once more, in torch, for tracing, export and gradients of the observation.

B frames have N subcarriers, M stations and K users. A slot's features cover S stations and U users of each.
A gain has G kinds: the expected gain, and with stale CSI the long-term gain. The batch size must stay
symbolic, so nothing here takes the `len` of a batch.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ee_agents.env_record import EnvRecord
from ee_agents.recipes.features import (
    GAIN_FLOOR,
    GAIN_SCALE,
    INTERFERER_SHARE,
    NOISE_GAIN,
    SlotFeatures,
    Slots,
)
from ee_gym.simulation.spaces import BOUND, UNIT_DB

NEPERS_PER_UNIT = UNIT_DB * math.log(10) / 10
"""The natural logarithm of the ratio of two gains whose observed values differ by 1."""


class TraceableFeatures(SlotFeatures):
    """Uses torch wherever it must see the computation, and otherwise the kernels, which are faster."""

    is_own: Tensor  # (M, K) whether the station serves the user
    shift: Tensor
    trust: Tensor
    rank_bonus: Tensor
    user_constants: Tensor
    slot_constants: Tensor

    def __init__(self, record: EnvRecord) -> None:
        super().__init__(record)
        self.register_buffer("is_own", one_hot(torch.tensor(record.serving)).T.bool(), persistent=False)
        constants = {
            "shift": self._shift,
            "trust": record.report_trust or [1.0],
            "rank_bonus": self._rank_bonus,
            "user_constants": self._user_constants,
            "slot_constants": self._slot_constants,
        }
        for name, values in constants.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32), persistent=False)

    def forward(self, observation: Tensor) -> Slots:
        if torch.jit.is_tracing() or torch.compiler.is_compiling() or observation.requires_grad:
            return self.in_torch(observation)
        return super().forward(observation)

    def in_torch(self, observation: Tensor) -> Slots:
        n_subcarriers, n_cells, _ = self._shape
        gain = self._shifted_gains(observation.float())
        expected = gain[..., 0]
        users = self._ranked_users(expected)
        # Entry (m, j) is the gain from station m to the best user of cell j.
        to_best_user = _select(expected.transpose(2, 3), users[..., 0]).transpose(2, 3)
        stations = self._ranked_stations(to_best_user)

        subcarrier = torch.arange(n_subcarriers, device=gain.device)[:, None, None]
        seen_users = _select(users, stations)  # (B, N, M, S, U)
        by_user = self._seen_gains(gain, seen_users, stations)
        if self._user_constants.size:
            by_user = torch.cat([self.user_constants[subcarrier[..., None], seen_users], by_user], dim=-1)
        by_station = by_user.flatten(4)
        if self._slot_constants.size:
            by_station = torch.cat([self.slot_constants[subcarrier, stations], by_station], dim=-1)

        features = torch.cat([by_station.flatten(3), self._band_means(to_best_user)], dim=-1)
        neighbours = stations + n_cells * subcarrier
        return Slots(features.flatten(1, 2), neighbours.flatten(1, 2))

    def _shifted_gains(self, observation: Tensor) -> Tensor:
        """(B, N, M, K, G) the gains at the reference power."""
        n_subcarriers, n_cells, n_users = self._shape
        sections = observation.unflatten(1, (-1, n_cells, n_users))
        if self._trust is None:
            return (sections + self.shift[..., None])[..., None]
        # With slices in place of index_select, an export from one observation is wrong for larger batches.
        subcarriers = torch.arange(n_subcarriers, device=observation.device)
        n_long_term = sections.shape[1] - n_subcarriers  # 1, or N with shadowing per subcarrier.
        report = sections.index_select(1, subcarriers)
        long_term = sections.index_select(1, n_subcarriers + subcarriers % n_long_term)
        mixed = self.trust * _linear(report) + (1 - self.trust) * _linear(long_term)
        expected = (mixed.log() / NEPERS_PER_UNIT).clamp(-float(BOUND), float(BOUND))
        return torch.stack([expected, long_term], dim=-1) + self.shift[..., None, None]

    def _ranked_users(self, gain: Tensor) -> Tensor:
        """(B, N, M, U) each cell's best users by the gains (B, N, M, K); a smaller cell repeats its last."""
        interferer = gain.masked_fill(self.is_own, NOISE_GAIN).amax(dim=2, keepdim=True)
        score = gain + self.rank_bonus[:, None] - INTERFERER_SHARE * interferer
        users = _largest(score.masked_fill(~self.is_own, -math.inf), self._n_users)
        ranks = torch.arange(self._n_users, device=gain.device)
        last_rank = self.is_own.long().sum(dim=1, keepdim=True) - 1
        return users.gather(3, torch.minimum(ranks, last_rank).expand_as(users))

    def _ranked_stations(self, to_best_user: Tensor) -> Tensor:
        """(B, N, M, S) each station, and then the other stations by their coupling to it."""
        coupling = torch.maximum(to_best_user, to_best_user.transpose(2, 3))
        return _largest(coupling.masked_fill(self._is_same_station(), math.inf), self.n_stations)

    def _seen_gains(self, gain: Tensor, seen_users: Tensor, stations: Tensor) -> Tensor:
        """(B, N, M, S, U, values) each user's gains from the S stations, and the strongest from any other."""
        scaled = GAIN_SCALE * gain.clamp(min=GAIN_FLOOR)
        from_all = _select(scaled.permute(0, 1, 3, 4, 2), seen_users)  # (B, N, M, S, U, G, M)
        senders = stations[:, :, :, None, None, None].expand_as(from_all[..., : self.n_stations])
        from_seen = from_all.gather(6, senders)
        if self.n_stations == self._shape[1]:
            return from_seen.flatten(5)
        from_others = from_all.scatter(6, senders, GAIN_SCALE * GAIN_FLOOR)
        return torch.cat([from_seen, from_others.amax(dim=6, keepdim=True)], dim=6).flatten(5)

    def _band_means(self, to_best_user: Tensor) -> Tensor:
        """(B, N, M, 2) the best users' mean gain over the band, in the slot's cell and in the cluster."""
        own = to_best_user.masked_fill(~self._is_same_station(), GAIN_FLOOR).amax(dim=3).clamp(min=GAIN_FLOOR)
        in_cell = own.mean(dim=1, keepdim=True)
        in_cluster = in_cell.mean(dim=2, keepdim=True)
        return torch.stack([in_cell.expand_as(own), in_cluster.expand_as(own)], dim=-1)

    def _is_same_station(self) -> Tensor:
        stations = torch.arange(self._shape[1], device=self.shift.device)
        return stations[:, None] == stations


def _linear(observed: Tensor) -> Tensor:
    """A gain in proportion to its value in 1/W. The lowest observed value stands for 0."""
    return torch.where(observed > -BOUND, (NEPERS_PER_UNIT * observed).exp(), 0.0)


def _largest(values: Tensor, count: int) -> Tensor:
    """The indices of the largest values on the last axis. Unlike in `topk`, a tie goes to the first."""
    positions = torch.arange(values.shape[-1], device=values.device)
    indices = []
    for _ in range(count):
        indices.append(values.argmax(dim=-1, keepdim=True))
        values = values.masked_fill(positions == indices[-1], -math.inf)
    return torch.cat(indices, dim=-1)


def _select(values: Tensor, index: Tensor) -> Tensor:
    """`values[b, n, index[b, n]]` for every frame b and subcarrier n."""
    more_axes = [1] * (index.ndim - 2)
    frame = torch.arange(values.shape[0], device=values.device).view(-1, 1, *more_axes)
    subcarrier = torch.arange(values.shape[1], device=values.device).view(-1, *more_axes)
    return values[frame, subcarrier, index]
