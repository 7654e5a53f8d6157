"""The Muon optimizer, and its combination with Adam."""

import math
from collections.abc import Iterable
from typing import Any

import torch

MOMENTUM, WEIGHT_DECAY = 0.95, 0.01
ADAM_RMS = 0.2
"""The usual root mean square of Adam's update, over its learning rate."""
QUINTIC, QUINTIC_STEPS = (3.4445, -4.775, 2.0315), 5
"""The Newton-Schulz iteration, which brings a matrix's singular values from (0, 1] to about 1."""


class Muon(torch.optim.Optimizer):
    """Nesterov momentum, with each matrix's update orthogonalized and scaled to the RMS of Adam's update.

    `torch.optim.Muon` multiplies in bfloat16, which takes twenty times as long on a CPU that lacks that type.
    """

    def __init__(self, matrices: list[torch.nn.Parameter]) -> None:
        super().__init__(matrices, {})

    @torch.no_grad()
    def descend(self, learning_rate: float) -> None:
        for matrix in self.param_groups[0]["params"]:
            if matrix.grad is not None:
                muon_step(matrix, matrix.grad, self.state[matrix], learning_rate)


def muon_step(matrix: torch.Tensor, grad: torch.Tensor, state: dict[str, Any], learning_rate: float) -> None:
    """Updates a matrix in place, and its momentum in `state`."""
    momentum = state.setdefault("momentum_buffer", torch.zeros_like(matrix))
    momentum.lerp_(grad, 1 - MOMENTUM)
    nesterov = grad.lerp(momentum, MOMENTUM)
    step_size = ADAM_RMS * learning_rate * math.sqrt(max(matrix.shape))
    matrix.mul_(1 - learning_rate * WEIGHT_DECAY)
    matrix.sub_(_orthogonal(nesterov), alpha=step_size)


def _orthogonal(matrix: torch.Tensor) -> torch.Tensor:
    if len(matrix) > matrix.shape[1]:
        return _orthogonal(matrix.T).T
    (first, third, fifth), matrix = QUINTIC, matrix / (matrix.norm() + 1e-7)
    for _ in range(QUINTIC_STEPS):
        square = matrix @ matrix.T
        matrix = matrix.addmm(square.addmm(square, square, beta=third, alpha=fifth), matrix, beta=first)
    return matrix


class MuonWithAdam(torch.optim.Adam):
    """Muon for the matrices that feed a layer of `min_width` units or more, and Adam for the rest.

    Muon reaches a given error several times sooner here. It follows Adam's learning rate. The older agents'
    checkpoints hold each of its `parts`; `state_dict` and `param_groups` cover only Adam's.
    """

    min_width = 64

    def __init__(self, parameters: Iterable[torch.nn.Parameter], lr: float = 1e-3, **options: Any) -> None:
        def is_hidden(parameter: torch.Tensor) -> bool:
            return parameter.ndim == 2 and len(parameter) >= self.min_width

        parameters = list(parameters)
        super().__init__([p for p in parameters if not is_hidden(p)], lr, **options)
        hidden = list(filter(is_hidden, parameters))
        self._muons = [Muon(hidden)] if hidden else []

    @property
    def parts(self) -> list[torch.optim.Optimizer]:
        """The optimizers whose state a checkpoint must hold."""
        return [self, *self._muons]

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        for muon in self._muons:
            muon.zero_grad(set_to_none)

    def step(self, closure: Any = None) -> Any:
        loss = super().step(closure)
        for muon in self._muons:
            muon.descend(self.param_groups[0]["lr"])
        return loss
