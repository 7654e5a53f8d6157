"""The policy that first chooses one of a few modes for a subcarrier, and then acts as that mode would.

Good allocations differ mostly in which stations are muted, and one Gaussian cannot choose between them.
Saved agents depend on this layout: changing it needs a new run format.
"""

from typing import TypeVar

import numpy as np
import torch

from ee_agents.learning.agent import Agent
from ee_agents.older.perceptron import Perceptron
from ee_agents.older.subcarrier.features import SubcarrierFeatures, join_subcarriers, subcarrier_action_size
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats32
from ee_gym.tasks.actions import reference_levels

Array = TypeVar("Array", np.ndarray, torch.Tensor)
LOGIT_UNIT = 4.0
"""The logits are scaled up by this factor, since they must move much further than power levels do."""


def split_modes(outputs: Array, action_size: int) -> tuple[Array, Array]:
    """Split outputs into the modes' logits (..., modes) and mean actions (..., modes, size).

    The mean actions are relative to `reference_action`.
    """
    by_mode = outputs.reshape(*outputs.shape[:-1], -1, 1 + action_size)
    return LOGIT_UNIT * by_mode[..., 0], by_mode[..., 1:]


def reference_action(scenario: Scenario) -> Floats32:
    """Return the action (N, size) for the reference power.

    As an offset, it spares learning the limit's scale.
    """
    return np.pad(
        reference_levels(scenario), [(0, 0), (0, subcarrier_action_size(scenario) - scenario.n_cells)]
    )


class MixtureAgent(Agent):
    """An agent that takes, on each subcarrier, the mean action of the most probable mode."""

    _network_type = Perceptron

    def __init__(self, network: Perceptron, scenario: Scenario) -> None:
        super().__init__(network, scenario)
        self._features, self._reference = SubcarrierFeatures(scenario), reference_action(scenario)
        per_mode = 1 + self._reference.shape[1]
        expected = (self._features.size, max(1, network.n_outputs // per_mode) * per_mode)
        self._check_sizes((network.n_inputs, network.n_outputs), expected)

    def _act(self, observations: Floats32) -> Floats32:
        features, order = self._features(observations)
        logits, means = split_modes(self._network(features), self._reference.shape[1])
        chosen = np.take_along_axis(means, logits.argmax(axis=-1)[..., None, None], axis=2)[:, :, 0]
        return join_subcarriers(self.scenario, self._reference + chosen, order)
