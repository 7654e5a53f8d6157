"""A trained network that a run can store as plain arrays, and rebuild from them."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Self, TypeVar

import numpy as np
import torch
from torch import nn

from ee_gym.support import checks

Module = TypeVar("Module", bound=nn.Module)
MAX_WEIGHT = 1e30
"""A stored weight beyond this magnitude counts as damage."""


class FrozenNetwork(ABC):
    _layers: nn.Module

    @abstractmethod
    def layer_names(self) -> list[str]: ...

    @classmethod
    @abstractmethod
    def from_arrays(cls, layer_names: Sequence[str], arrays: Mapping[str, np.ndarray]) -> Self:
        """Rebuild the network.

        Sizes come from the arrays, so a file cannot claim more memory than it holds.
        """

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the weights by torch's names, such as "<i>.weight" (outputs, inputs) of a linear layer i."""
        return {name: tensor.numpy() for name, tensor in self._layers.state_dict().items()}

    def fingerprint(self) -> str:
        content = b"".join(values.tobytes() for values in self.arrays().values())
        return hashlib.sha256(repr(self._layers).encode() + content).hexdigest()


def with_arrays(module: Module, arrays: Mapping[str, np.ndarray]) -> Module:
    """Return `module`, which may be on the meta device, with a file's arrays as its weights."""
    tensors = {
        name: torch.tensor(checks.array(name, arrays[name], -MAX_WEIGHT, MAX_WEIGHT)).float()
        for name in arrays
    }
    try:
        module.load_state_dict(tensors, assign=True)
    except RuntimeError as error:
        raise ValueError(str(error)) from None
    return module


class OneThread:
    """A context in which torch uses one thread, which suffices for small networks and sums repeatably."""

    def __enter__(self) -> None:
        self._before = torch.get_num_threads()
        torch.set_num_threads(1)

    def __exit__(self, *error: object) -> None:
        torch.set_num_threads(self._before)
