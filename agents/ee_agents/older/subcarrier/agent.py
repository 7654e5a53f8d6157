"""How a network that is shared by the subcarriers acts on whole frames."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm

from ee_agents.learning.agent import Agent
from ee_agents.older.perceptron import Perceptron
from ee_agents.older.subcarrier.features import SubcarrierFeatures, join_subcarriers, subcarrier_action_size
from ee_baselines.policies.hints import EnvLike
from ee_gym.support.checks import Floats32
from ee_gym.unwrapping import scenario_of


class SubcarrierAgent(Agent):
    """A `Policy` for the whole env, from a model that was trained on `SubcarrierVecEnv`.

    Its `predict` applies the model to every subcarrier of an observation, and joins the actions.

    Args:
        model: A Stable-Baselines3 model that was trained on `SubcarrierVecEnv`.
        env: The env or env id in which to act. It needs the cells and users of the training, and may have
            any number of subcarriers.

    Example:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import PPO
        >>> import ee_agents
        >>> env = gym.make("EECluster-v0")
        >>> model = PPO(ee_agents.SubcarrierPolicy, ee_agents.SubcarrierVecEnv(env), n_steps=4, gamma=0)
        >>> observation, info = env.reset(seed=0)
        >>> action, state = ee_agents.SubcarrierAgent(model, env).predict(observation)
        >>> action.shape
        (48,)
    """

    _network_type = Perceptron

    def __init__(self, model: BaseAlgorithm | Perceptron, env: EnvLike) -> None:
        network: Callable[[Floats32], Floats32]
        sizes: tuple[int, ...]
        if isinstance(model, Perceptron):
            network, sizes = model, (model.n_inputs, model.n_outputs)
        else:
            network = _Deterministic(model)
            sizes = (*(model.observation_space.shape or ()), *(model.action_space.shape or ()))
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
