"""What `train` needs from an algorithm, and how its state becomes plain arrays and back."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from torch import nn

from ee_agents.learning.perceptron import Perceptron
from ee_gym.scenario import Scenario

SHORT_EPISODE_FRAMES = 8
"""Where no action has a future, many short drops teach more than a few long ones."""


class Round(NamedTuple):
    """The stretch of training between two checkpoints."""

    scenarios: list[Scenario]
    steps: int
    progress: tuple[float, float]  # The share of the run that is done at its start and at its end.
    rng: np.random.Generator
    logger: Logger
    report_steps: Callable[[int], None]


class Learner(Protocol):
    kind: str
    """The key in `AGENTS` of the agent that it trains."""
    default_steps: int
    module: nn.Module
    optimizers: list[torch.optim.Optimizer]

    def round_steps(self, scenario: Scenario) -> int:
        """The frames between two checkpoints: some seconds of work."""

    def learn(self, work: Round) -> int:
        """Train for at least `work.steps` frames, and return how many it was."""

    def network(self) -> Perceptron:
        """The deterministic policy as it stands."""


def rate_scale(progress: float) -> float:
    """The learning rate as a share of its peak: held for a while, then lowered evenly to nearly 0."""
    return float(np.interp(progress, [0.3, 1], [1, 0.01]))


def state_of(learner: Learner) -> dict[str, np.ndarray]:
    tensors = {f"module/{name}": tensor for name, tensor in learner.module.state_dict().items()}
    for index, optimizer in enumerate(learner.optimizers):
        for parameter, moments in optimizer.state_dict()["state"].items():
            tensors |= {f"optimizer{index}/{parameter}/{name}": tensor for name, tensor in moments.items()}
    return {name: tensor.numpy() for name, tensor in tensors.items()}


def restore(learner: Learner, arrays: Mapping[str, np.ndarray]) -> None:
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
