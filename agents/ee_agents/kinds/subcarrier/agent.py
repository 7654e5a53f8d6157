"""How a network that is shared by the subcarriers acts on whole frames."""

import functools
from collections.abc import Callable
from typing import Any

from ee_agents.kinds.agent import Agent
from ee_agents.kinds.subcarrier.features import SubcarrierFeatures, join_subcarriers, subcarrier_action_size
from ee_agents.learning.perceptron import Perceptron
from ee_gym.support.checks import Floats32
from ee_gym.unwrapping import scenario_of


class SubcarrierAgent(Agent):
    """A policy for `env`, from a Stable-Baselines3 `model` that was trained on `SubcarrierVecEnv`.

    The env may have any number of subcarriers.
    """

    def __init__(self, model: Any, env: Any) -> None:
        network: Callable[[Floats32], Floats32]
        if isinstance(model, Perceptron):
            network, sizes = model, (model.n_inputs, model.n_outputs)
        else:
            network, sizes = (
                _Deterministic(model),
                (*model.observation_space.shape, *model.action_space.shape),
            )
        super().__init__(network, scenario_of(env))
        if not isinstance(model, Perceptron):
            self._make = functools.partial(SubcarrierAgent, model)
        self._features = SubcarrierFeatures(self.scenario)
        self._check_sizes(sizes, (self._features.size, subcarrier_action_size(self.scenario)))

    def _act(self, observations: Floats32) -> Floats32:
        features, order = self._features(observations)
        return join_subcarriers(self.scenario, self._network(features), order)


class _Deterministic:
    def __init__(self, model: Any) -> None:
        self._model = model

    def __call__(self, inputs: Floats32) -> Floats32:
        actions, _ = self._model.predict(inputs.reshape(-1, inputs.shape[-1]), deterministic=True)
        return actions.reshape(*inputs.shape[:-1], -1)
