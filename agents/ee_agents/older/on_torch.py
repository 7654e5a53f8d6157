"""What the learners with a training loop of their own share."""

import math
from typing import Any

import torch

from ee_agents.learning.learner import rate_scale
from ee_agents.learning.muon import MuonWithAdam
from ee_gym.scenario import Scenario


class TorchLearner:
    round_subcarriers: int

    def __init__(self, module: torch.nn.Module, options: dict[str, Any]) -> None:
        self.module, self._options = module, options
        self._optimizer = MuonWithAdam(module.parameters())
        self.optimizers = self._optimizer.parts

    def round_steps(self, scenario: Scenario) -> int:
        return math.ceil(self.round_subcarriers / scenario.n_subcarriers)

    def _optimizer_step(self, progress: float) -> None:
        """Step along the accumulated gradients, at the learning rate for this `progress` of the run."""
        torch.nn.utils.clip_grad_norm_(self.module.parameters(), 1.0)
        self._optimizer.param_groups[0]["lr"] = self._options["learning_rate"] * rate_scale(progress)
        self._optimizer.step()
        self.module.zero_grad()
