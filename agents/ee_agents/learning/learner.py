"""What `train` needs from an algorithm, and how its state becomes plain arrays and back."""

import contextlib
import random
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from torch import nn

from ee_agents.learning.frozen_network import MAX_WEIGHT, FrozenNetwork, OneThread
from ee_gym.scenario import Scenario

SHORT_EPISODE_FRAMES = 8
"""Where actions do not affect later frames, many short episodes give more varied data than a few long
ones."""


class Round(NamedTuple):
    """The stretch of training between two checkpoints."""

    scenarios: list[Scenario]
    steps: int
    progress: tuple[float, float]  # The share of the run that is done at its start and at its end.
    rng: np.random.Generator
    logger: Logger
    report_steps: Callable[[int], None]

    def progress_after(self, steps: int) -> float:
        """Return the share of the run that is done after `steps` frames of this round."""
        return float(np.interp(steps, [0, self.steps], self.progress))


class Learner(Protocol):
    kind: str
    """The kind of agent that this learner trains, as a key of its algorithm's `agents`."""
    default_steps: int
    scenarios_per_round: int
    """Each round draws this many scenarios from the ranges of the settings that vary."""
    module: nn.Module
    optimizers: list[torch.optim.Optimizer]

    def __init__(
        self, scenarios: list[Scenario], rng: np.random.Generator, options: dict[str, Any]
    ) -> None: ...

    @classmethod
    def defaults(cls, scenario: Scenario) -> dict[str, Any]:
        """Return the default of each hyperparameter. For a value of None, the learner derives its own."""

    def round_steps(self, scenario: Scenario) -> int:
        """Return the number of frames between two checkpoints, which take some seconds."""

    def learn(self, work: Round) -> int:
        """Train for at least `work.steps` frames, and return the number of frames that were used."""

    def network(self) -> FrozenNetwork:
        """Return a frozen copy of the present deterministic policy."""


def rate_scale(progress: float) -> float:
    """Return the learning rate as a share of its peak: constant at first, then decaying linearly to 1%."""
    return float(np.interp(progress, [0.3, 1], [1, 0.01]))


def state_of(learner: Learner) -> dict[str, np.ndarray]:
    """Return the state of the learner's module and optimizers as plain arrays, for a checkpoint."""
    tensors = {f"module/{name}": tensor for name, tensor in learner.module.state_dict().items()}
    for index, optimizer in enumerate(learner.optimizers):
        for parameter, moments in optimizer.state_dict()["state"].items():
            tensors |= {f"optimizer{index}/{parameter}/{name}": tensor for name, tensor in moments.items()}
    return {name: tensor.numpy() for name, tensor in tensors.items()}


def first_non_finite(state: Mapping[str, np.ndarray]) -> str | None:
    """Return the name of the first array of `state_of` that holds NaN or has overflowed, or None."""
    for name, values in state.items():
        limit = MAX_WEIGHT if name.startswith("module/") else np.inf
        if not (np.abs(values) < limit).all():
            return name
    return None


def restore(learner: Learner, arrays: Mapping[str, np.ndarray]) -> None:
    """Load the arrays of `state_of` into the learner."""

    def under(prefix: str) -> dict[str, torch.Tensor]:
        return {
            name.removeprefix(prefix): torch.tensor(arrays[name])
            for name in arrays
            if name.startswith(prefix)
        }

    learner.module.load_state_dict(under("module/"))
    for index, optimizer in enumerate(learner.optimizers):
        state: dict[int, dict[str, torch.Tensor]] = {}
        for key, tensor in under(f"optimizer{index}/").items():
            parameter, name = key.split("/")
            state.setdefault(int(parameter), {})[name] = tensor
        optimizer.load_state_dict(optimizer.state_dict() | {"state": state})


@contextlib.contextmanager
def isolated_global_state() -> Iterator[None]:
    """Set torch up for training, and afterwards restore its settings and the global random generators.

    Stable-Baselines3 seeds the global generators, and the networks need float32 and gradients.
    """
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    dtype = torch.get_default_dtype()
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    torch.set_default_dtype(torch.float32)
    try:
        with torch.random.fork_rng(devices=gpus), torch.enable_grad(), OneThread():
            yield
    finally:
        torch.set_default_dtype(dtype)
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
