"""The plain multilayer perceptron that most trained agents come down to, and its stored form."""

import copy
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from ee_agents.learning.frozen_network import MAX_WEIGHT, FrozenNetwork, OneThread
from ee_gym.support import checks
from ee_gym.support.checks import Floats32

ACTIVATIONS = {"relu": nn.ReLU, "silu": nn.SiLU, "tanh": nn.Tanh}
ROWS_AT_A_TIME = 1024
"""A batch has so few rows that the activations stay in the processor's cache."""


class Perceptron(FrozenNetwork):
    """A frozen copy of some layers, from arrays (..., inputs) to arrays (..., outputs)."""

    _layers: nn.Sequential

    def __init__(self, layers: Iterable[nn.Module]) -> None:
        self._layers = nn.Sequential(*copy.deepcopy(list(layers))).requires_grad_(False)
        linear = [layer for layer in self._layers if isinstance(layer, nn.Linear)]
        self.n_inputs, self.n_outputs = linear[0].in_features, linear[-1].out_features
        self._steps: list[tuple[Any, Any, Any]] = [
            (None, layer.bias.data, layer.weight.data.T.contiguous())
            if isinstance(layer, nn.Linear)
            else (getattr(nn.functional, name), None, None)
            for name, layer in zip(self.layer_names(), self._layers, strict=True)
        ]

    def __call__(self, inputs: Floats32) -> Floats32:
        rows = inputs.reshape(-1, self.n_inputs)
        with OneThread():
            outputs = self._apply(rows)
        return outputs.reshape(*inputs.shape[:-1], self.n_outputs)

    def _apply(self, rows: Floats32) -> Floats32:
        """Bypass `nn.Module`, whose overhead exceeds the arithmetic for one frame."""
        if len(rows) > ROWS_AT_A_TIME:
            return np.concatenate([*map(self._apply, np.array_split(rows, len(rows) // ROWS_AT_A_TIME + 1))])
        values = torch.from_numpy(rows.copy())
        for activation, bias, matrix in self._steps:
            values = activation(values) if activation else torch.addmm(bias, values, matrix)
        return values.numpy()

    def layer_names(self) -> list[str]:
        names = {kind: name for name, kind in ACTIVATIONS.items()} | {nn.Linear: "linear"}
        return [names[type(layer)] for layer in self._layers]

    @classmethod
    def from_arrays(cls, layer_names: Sequence[str], arrays: Mapping[str, np.ndarray]) -> Self:
        layers: list[nn.Module] = []
        width = None
        for index, name in enumerate(layer_names):
            if name != "linear":
                layers.append(ACTIVATIONS[checks.choice("layer", name, ACTIVATIONS)]())
                continue
            weight, bias = (
                checks.array(key, arrays[key], -MAX_WEIGHT, MAX_WEIGHT)
                for key in (f"{index}.weight", f"{index}.bias")
            )
            if weight.ndim != 2 or bias.shape != weight.shape[:1] or width not in (None, weight.shape[1]):
                raise ValueError(
                    f"layer {index} has shapes {weight.shape} and {bias.shape}, which do not fit"
                )
            width, layer = len(bias), nn.Linear(weight.shape[1], len(bias), device="meta")
            layer.load_state_dict(
                {"weight": torch.tensor(weight).float(), "bias": torch.tensor(bias).float()}, assign=True
            )
            layers.append(layer)
        if width is None:
            raise ValueError("it has no linear layer")
        return cls(layers)


def new_layers(sizes: Sequence[int], rng: np.random.Generator) -> nn.Sequential:
    """Make an MLP with SiLU activations and orthogonal weights.

    `sizes` run from the inputs to the outputs.
    """
    generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
    layers: list[nn.Module] = []
    for n_inputs, n_outputs in itertools.pairwise(sizes):
        layer = nn.Linear(n_inputs, n_outputs)
        nn.init.orthogonal_(layer.weight, 2**0.5, generator)
        nn.init.zeros_(layer.bias)
        layers += [layer, nn.SiLU()]
    return nn.Sequential(*layers[:-1])
