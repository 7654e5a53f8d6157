"""The graph network: layers that move the stations' powers, and the rate formula between them."""

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import nn

from ee_agents.learning.frozen_network import FrozenNetwork, OneThread, with_arrays
from ee_agents.older.graph.features import MARGIN, N_EDGES, N_FEATURES, SINR, STEP
from ee_agents.older.graph.graphs import Graphs
from ee_gym.support.checks import Floats, Floats32

STATE, MESSAGE = 24, 8
"""A station's hidden state has this many entries, and it sends the first `MESSAGE` of them as its message."""
N_OUTPUTS = 3
SHARPNESS = 8
_SCALES = torch.tensor([1.0] * SINR + [0.25] * (N_FEATURES - SINR), dtype=torch.float32)
"""Ratios of powers span a far wider range than scores do, so they are scaled down."""


class Layer(NamedTuple):
    """One layer's proposal (B, N, P, M), and the features that followed from it. Training needs both."""

    logit: torch.Tensor  # of being on
    log_share: torch.Tensor  # ln(power when on / limit), before it is clipped
    features: Floats32


class GraphLayers(nn.Module):
    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        n_inputs = N_FEATURES + STATE + N_EDGES * MESSAGE
        self.inner = nn.ModuleList(nn.Linear(n_inputs, width) for width in widths)
        self.outer = nn.ModuleList(nn.Linear(width, STATE + N_OUTPUTS) for width in widths)

    def forward(self, graphs: Graphs, rng: np.random.Generator | None = None) -> list[Layer]:
        """Improve `graphs` in place. With `rng` each on/off choice is sampled, and otherwise it is greedy."""
        state, layers = torch.zeros(*graphs.on_w.shape, STATE, dtype=torch.float32), list[Layer]()
        for depth, (inner, outer) in enumerate(zip(self.inner, self.outer, strict=True), 1):
            features = _squashed(graphs.features)
            # Narrow products are made transposed, which takes BLAS half the time.
            messages = (state[..., :MESSAGE].mT @ torch.from_numpy(graphs.edges).flatten(3, 4).mT).mT
            inputs = torch.cat([features, state, messages.reshape(*state.shape[:-1], -1)], dim=-1)
            hidden = nn.functional.silu(inner(inputs), inplace=rng is None)
            weight, bias = outer.parameters()
            outputs = torch.addmm(bias[:, None], weight, hidden.flatten(0, -2).T).view(-1, *state.shape[:-1])
            state = state + outputs[:STATE].movedim(0, -1)
            logit, log_share = _proposal(graphs, features, *outputs[STATE:])
            moved, threshold = log_share.detach().numpy(), np.zeros(())
            if rng is not None:
                threshold = rng.logistic(size=logit.shape)
                if graphs.stays_on:  # With nothing to switch, the early layers explore by noise.
                    moved = moved + rng.normal(0, max(0, 1 - depth / (0.8 * len(self.inner))), moved.shape)
            graphs.move(moved, logit.detach().numpy() > threshold)
            layers.append(Layer(logit, log_share, graphs.features))
        return layers


def _squashed(features: Floats32) -> torch.Tensor:
    """Compress the features by a signed logarithm."""
    raw = torch.from_numpy(features)
    squashed = raw.abs().log1p_().copysign_(raw)
    squashed[..., STEP] = raw[..., STEP].log()
    return squashed.mul_(_SCALES)


def _proposal(
    graphs: Graphs, features: torch.Tensor, logit: torch.Tensor, gate: torch.Tensor, shift: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return each station's logit of being on, and its log power relative to the limit.

    With zero outputs, a station switches if it gains more than any neighbour, and moves to its water level.
    """
    was_on, margin = torch.from_numpy(graphs.is_on), features[..., MARGIN]
    base = np.log(np.where(graphs.is_on, graphs.on_w, graphs.switch_on_w) / graphs.limit_w, dtype=np.float32)
    change = (1 + gate.tanh()) * features[..., STEP] * was_on + 2 * (shift / 2).tanh()
    return SHARPNESS * (logit + torch.where(was_on, -margin, margin)), torch.from_numpy(base) + change


class GraphNetwork(FrozenNetwork):
    """A frozen copy of the layers."""

    _layers: GraphLayers

    def __init__(self, layers: GraphLayers) -> None:
        self._layers = copy.deepcopy(layers).requires_grad_(False)

    def __call__(self, graphs: Graphs) -> Floats:
        with torch.inference_mode(), OneThread():
            self._layers(graphs)
        return graphs.best_power_w()

    def layer_names(self) -> list[str]:
        return ["graph"] * len(self._layers.inner)

    @classmethod
    def from_arrays(cls, layer_names: Sequence[str], arrays: Mapping[str, np.ndarray]) -> Self:
        with torch.device("meta"):
            layers = GraphLayers([arrays[f"inner.{index}.bias"].size for index in range(len(layer_names))])
        return cls(with_arrays(layers, arrays))
