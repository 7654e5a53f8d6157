"""The graph network: layers that move the stations' powers, and the rate formula between them."""

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import nn

from ee_agents.kinds.graph.features import FIRST_RATIO, MARGIN, N_EDGES, N_FEATURES, STEP, read_graphs
from ee_agents.learning.frozen_network import FrozenNetwork, OneThread
from ee_baselines.optimum.watt_costs import watt_costs
from ee_gym.model.cluster import reference_power_w
from ee_gym.model.kernels import GEE, PROD_EE, assess_frames, network_of
from ee_gym.model.problem import OBJECTIVES
from ee_gym.scenario import Scenario
from ee_gym.support import checks
from ee_gym.support.checks import Floats, Floats32

STATE, MESSAGE = 24, 8
"""The numbers that a station keeps from layer to layer, and those of them that it sends."""
N_OUTPUTS = 3
N_STARTS, STATIONS_IN_ALL_STARTS = 5, 24
"""A small cluster is tried from several starts. In a large one the best start is little better than any."""
LEAST_SHARE, SHARPNESS = 1e-6, 8


class Layer(NamedTuple):
    """What one layer proposed, (B, N, P, M), and what the formula then read. Training needs these."""

    logit: torch.Tensor  # of being on
    log_share: torch.Tensor  # ln(loud power / limit), before it is kept within bounds
    features: Floats32


class GraphLayers(nn.Module):
    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        n_inputs = N_FEATURES + STATE + N_EDGES * MESSAGE
        self.inner = nn.ModuleList(nn.Linear(n_inputs, width) for width in widths)
        self.outer = nn.ModuleList(nn.Linear(width, STATE + N_OUTPUTS) for width in widths)

    def forward(self, graphs: "Graphs", rng: np.random.Generator | None = None) -> list[Layer]:
        """Improve `graphs`. With `rng` each station is on by chance, and otherwise if that is likelier."""
        state, layers = torch.zeros(*graphs.loud_w.shape, STATE, dtype=torch.float32), list[Layer]()
        for inner, outer in zip(self.inner, self.outer, strict=True):
            raw = torch.from_numpy(graphs.features)
            features = raw.abs().log1p_().copysign_(raw)
            features[..., STEP] = raw[..., STEP].log()
            features[..., FIRST_RATIO:] *= 0.25  # Ratios of powers span far more than scores do.
            messages = torch.from_numpy(graphs.edges).flatten(3, 4) @ state[..., :MESSAGE]
            inputs = torch.cat([features, state, messages.reshape(*state.shape[:-1], -1)], dim=-1)
            change, outputs = outer(nn.functional.silu(inner(inputs))).split([STATE, N_OUTPUTS], dim=-1)
            state, (logit, gate, shift) = state + change, outputs.unbind(-1)

            # Untrained, a station switches if that pays more than for its rival, and goes to its water level.
            was_on = torch.from_numpy(graphs.is_on)
            logit = SHARPNESS * (logit + torch.where(was_on, -features[..., MARGIN], features[..., MARGIN]))
            base_w = np.where(graphs.is_on, graphs.loud_w, graphs.alone_w)
            step = features[..., STEP] * was_on
            log_share = (
                torch.from_numpy(np.log(base_w / graphs.limit_w, dtype=np.float32))
                + (1 + gate.tanh()) * step
                + 2 * (shift / 2).tanh()
            )
            moved, threshold = (
                log_share.detach().numpy(),
                0 if rng is None else rng.logistic(size=logit.shape),
            )
            if (
                rng is not None and graphs.stays_on
            ):  # With nothing to switch, the early layers explore by noise.
                moved = moved + rng.normal(
                    0, max(0, 1 - (len(layers) + 1) / (0.8 * len(self.inner))), moved.shape
                )
            graphs.move(moved, logit.detach().numpy() > threshold)
            layers.append(Layer(logit, log_share, graphs.features))
        return layers


class Graphs:
    """Frames (B, N, M, K) with P candidate allocations of each subcarrier, and the best one that was seen."""

    def __init__(self, scenario: Scenario, gain: Floats, rng: np.random.Generator | None = None) -> None:
        """With `rng`, each subcarrier has one of the starts, at random."""
        self._net, self._objective = network_of(scenario.network), OBJECTIVES.index(scenario.objective)
        self._gain, self._has_budgets = gain, scenario.constraint == "per_bs"
        self.stays_on = self._objective == PROD_EE
        self.limit_w, reference_w = self._net.limit_w[:, None], reference_power_w(scenario)
        self._least_w = LEAST_SHARE * reference_w[:, None]
        self._best_w = np.tile(reference_w, (len(gain), 1, 1))
        self._best_total = np.full(gain.shape[:2], -np.inf)
        self._set_prices(assess_frames(self._net, self._objective, gain, self._best_w)[0])
        is_on = _starts(
            gain[:, :, scenario.serving, np.arange(len(scenario.serving))][..., self._net.cell_users].max(
                axis=-1
            )
        )
        if rng is None:
            is_on = is_on[:, :, : max(1, STATIONS_IN_ALL_STARTS // scenario.n_cells)]
        else:
            is_on = np.take_along_axis(is_on, rng.integers(N_STARTS, size=(*gain.shape[:2], 1, 1)), axis=2)
        # In Prod-EE a station that would start off starts low.
        self._read(self._best_w[:, :, None] * np.where(is_on | (not self.stays_on), 1, 0.03), is_on)

    def move(self, log_share: Floats32, is_on: np.ndarray) -> None:
        self._read(
            np.maximum(np.exp(np.minimum(log_share, 0), dtype=float) * self.limit_w, self._least_w), is_on
        )

    def best_power_w(self) -> Floats:
        """(B, N, M) scaled to meet any budget that it exceeds, or that has a price."""
        if not self._has_budgets:
            return self._best_w
        used = np.maximum(self._best_w.sum(axis=1, keepdims=True) / self._net.budget_w, 1e-300)
        return self._best_w / np.where(self._is_priced, np.maximum(used, 0.5), np.maximum(used, 1))

    def _read(self, loud_w: Floats, is_on: np.ndarray) -> None:
        self.loud_w, self.is_on = (
            np.ascontiguousarray(loud_w),
            np.ascontiguousarray(is_on | self.stays_on),
        )
        self.features, self.edges, total, alone_w = read_graphs(
            self._net, self._objective, self._gain, self._cost, self.loud_w, self.is_on
        )
        self.alone_w, power_w = np.maximum(alone_w, self._least_w), loud_w * self.is_on
        score = total - np.einsum("bnpm,bnm->bnp", power_w, self._cost)
        is_better = score.max(axis=2) > self._best_total - (self._best_w * self._cost).sum(axis=2)
        chosen = (*is_better.nonzero(), score.argmax(axis=2)[is_better])
        self._best_w[is_better], self._best_total[is_better] = power_w[chosen], total[chosen]
        consumed_w = (self._net.static_w + self._net.amplifier * self._best_w).sum(axis=(1, 2))
        self._set_prices(self._best_total.sum(axis=1) / consumed_w)

    def _set_prices(self, gee: Floats) -> None:
        """A watt costs its bill at Dinkelbach's price, and its share of a budget that binds."""
        self._cost = (gee if self._objective == GEE else np.zeros_like(gee))[
            :, None, None
        ] * self._net.amplifier
        if self._has_budgets:
            frames = zip(self._gain, self._cost, self._best_w, strict=True)
            bill, self._cost = (
                self._cost,
                np.stack([watt_costs(self._net, self._objective, *frame) for frame in frames]),
            )
            self._is_priced = self._cost[:, :1] > bill[:, :1]


def _starts(strength: Floats) -> np.ndarray:
    """(B, N, 5, M) who starts on: all; none; and all but every third by `strength` (B, N, M), thrice."""
    third = (strength[..., None] > strength[..., None, :]).sum(axis=-1) % 3
    return np.stack([third >= 0, third < 0, third != 0, third != 1, third != 2], axis=2)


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
        tensors = {
            name: torch.tensor(checks.array(name, arrays[name], -1e30, 1e30)).float() for name in arrays
        }
        with torch.device("meta"):
            layers = GraphLayers(
                [tensors[f"inner.{index}.bias"].numel() for index in range(len(layer_names))]
            )
        try:
            layers.load_state_dict(tensors, assign=True)
        except RuntimeError as error:
            raise ValueError(str(error)) from None
        return cls(layers)
