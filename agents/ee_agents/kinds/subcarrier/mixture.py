"""The policy that first chooses one of a few modes for a subcarrier, and then acts as that mode would.

Good allocations differ mostly in which stations are quiet, and one Gaussian cannot choose between them.
Saved agents depend on this layout: changing it needs a new run format.
"""

from typing import TypeVar

import numpy as np
import torch

from ee_agents.kinds.agent import Agent
from ee_agents.kinds.subcarrier.features import SubcarrierFeatures, join_subcarriers, subcarrier_action_size
from ee_agents.learning.perceptron import Perceptron
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats32
from ee_gym.tasks.actions import reference_levels

Array = TypeVar("Array", np.ndarray, torch.Tensor)
LOGIT_UNIT = 4.0
"""Logits must move much further than levels do."""


def split_modes(outputs: Array, action_size: int) -> tuple[Array, Array]:
    """Each mode's logit (..., modes), and its mean action (..., modes, size) less `usual_action`."""
    by_mode = outputs.reshape(*outputs.shape[:-1], -1, 1 + action_size)
    return LOGIT_UNIT * by_mode[..., 0], by_mode[..., 1:]


def usual_action(scenario: Scenario) -> Floats32:
    """(N, size) the reference power, which looks at no channel. It spares learning the limit's scale."""
    return np.pad(
        reference_levels(scenario), [(0, 0), (0, subcarrier_action_size(scenario) - scenario.n_cells)]
    )


class MixtureAgent(Agent):
    """It takes the mean action of the likeliest mode."""

    def __init__(self, network: Perceptron, scenario: Scenario) -> None:
        super().__init__(network, scenario)
        self._features, self._usual = SubcarrierFeatures(scenario), usual_action(scenario)
        per_mode = 1 + self._usual.shape[1]
        expected = (self._features.size, max(1, network.n_outputs // per_mode) * per_mode)
        self._check_sizes((network.n_inputs, network.n_outputs), expected)

    def _act(self, observations: Floats32) -> Floats32:
        features, order = self._features(observations)
        logits, means = split_modes(self._network(features), self._usual.shape[1])
        chosen = np.take_along_axis(means, logits.argmax(axis=-1)[..., None, None], axis=2)[:, :, 0]
        return join_subcarriers(self.scenario, self._usual + chosen, order)
