"""What a run needs from a trained network: plain arrays, and the way back from them."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import torch
from torch import nn


class FrozenNetwork(ABC):
    _layers: nn.Module

    @abstractmethod
    def layer_names(self) -> list[str]: ...

    @classmethod
    @abstractmethod
    def from_arrays(cls, layer_names: Sequence[str], arrays: Mapping[str, np.ndarray]) -> Self:
        """Sizes come from the arrays themselves, so a file cannot ask for more memory than it holds."""

    def arrays(self) -> dict[str, np.ndarray]:
        """By torch's names, such as "<i>.weight" (outputs, inputs) and "<i>.bias" of a linear layer i."""
        return {name: tensor.numpy() for name, tensor in self._layers.state_dict().items()}

    def fingerprint(self) -> str:
        content = b"".join(values.tobytes() for values in self.arrays().values())
        return hashlib.sha256(repr(self._layers).encode() + content).hexdigest()


class OneThread:
    """These networks are too small to gain from threads, and one thread gives repeatable sums."""

    def __enter__(self) -> None:
        self._before = torch.get_num_threads()
        torch.set_num_threads(1)

    def __exit__(self, *error: object) -> None:
        torch.set_num_threads(self._before)
