"""The gradient steps of the structured agents."""

from collections.abc import Iterable
from typing import Any

import torch


class MuonWithAdam(torch.optim.Adam):
    """Muon for the matrices that feed a layer of 64 units or more, and Adam for the rest.

    Muon reaches a given error several times sooner here. It follows Adam's learning rate.
    """

    def __init__(self, parameters: Iterable[torch.nn.Parameter], lr: float = 1e-3, **options: Any) -> None:
        def is_hidden(parameter: torch.Tensor) -> bool:
            return parameter.ndim == 2 and len(parameter) >= 64

        parameters = list(parameters)
        super().__init__([p for p in parameters if not is_hidden(p)], lr, **options)
        hidden = list(filter(is_hidden, parameters))
        self._muons = (
            [torch.optim.Muon(hidden, weight_decay=0.01, adjust_lr_fn="match_rms_adamw")] if hidden else []
        )

    @property
    def parts(self) -> list[torch.optim.Optimizer]:
        """Those with a state to save."""
        return [self, *self._muons]

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        for muon in self._muons:
            muon.zero_grad(set_to_none)

    def step(self, closure: Any = None) -> Any:
        loss = super().step(closure)
        for muon in self._muons:
            muon.param_groups[0]["lr"] = self.param_groups[0]["lr"]
            muon.step()
        return loss
