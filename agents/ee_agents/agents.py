"""Trained networks as policies for the whole env."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ee_agents.features import SubcarrierFeatures, join_subcarriers, lowest_level, subcarrier_action_size
from ee_agents.network import Perceptron
from ee_agents.picking import pick_proposals
from ee_agents.ranges import structure, unfamiliar_settings
from ee_agents.stations import StationView
from ee_baselines.base_policy import Policy
from ee_gym import checks
from ee_gym.checks import Floats, Floats32, Ints
from ee_gym.kernels import network_of
from ee_gym.problem import OBJECTIVES
from ee_gym.registry import scenario_of
from ee_gym.scenario import Scenario
from ee_gym.spaces import MU


class Agent(Policy):
    """A network, and the way in which it reads observations and writes actions.

    Attributes:
        training: the record of the run that made it; empty if there is none.
        caveat: how its env differs from its training, if it does.
    """

    name, caveat = "agent", ""

    def __init__(self, network: Callable[[Floats32], Floats32], scenario: Scenario) -> None:
        super().__init__(scenario)
        self._network = network
        self.training: dict[str, Any] = {}
        if isinstance(network, Perceptron):
            self.fingerprint = f"{type(self).__name__} {network.fingerprint()}"

    def for_scenario(self, scenario: Scenario) -> Policy:
        if self.training and isinstance(self._network, Perceptron):
            return agent_for(self.training, self._network, scenario, f"the {self.name} agent")
        return super().for_scenario(scenario)

    def _check_sizes(self, sizes: tuple[int, int], expected: tuple[int, int]) -> None:
        if sizes != expected:
            raise ValueError(
                f"the agent does not fit the env: it has {sizes} inputs and outputs, not {expected}"
            )


class FlatAgent(Agent):
    """The whole observation in, the whole action out."""

    def __init__(self, network: Perceptron, scenario: Scenario) -> None:
        super().__init__(network, scenario)
        expected = (len(self._spaces.observation_space.low), self._spaces.action_size)
        self._check_sizes((network.n_inputs, network.n_outputs), expected)

    def _act(self, observations: Floats32) -> Floats32:
        return self._network(observations).clip(-1, 1)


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


class StationAgent(Agent):
    """For traffic: one network shared by the stations."""

    def __init__(self, network: Perceptron, scenario: Scenario) -> None:
        super().__init__(network, scenario)
        self._view = StationView(scenario)
        self._check_sizes(
            (network.n_inputs, network.n_outputs), (self._view.n_features, self._view.n_controls)
        )

    def _act(self, observations: Floats32) -> Floats32:
        features, context = self._view.read(observations)
        return self._view.action(self._network(features), context)


class HybridAgent(Agent):
    """The network proposes a few sets of powers for each subcarrier, and the rate formula picks one."""

    def __init__(self, network: Perceptron, scenario: Scenario) -> None:
        super().__init__(network, scenario)
        self._picker = Picker(scenario)
        n_proposals = max(1, network.n_outputs // scenario.n_cells)
        expected = (self._picker.features.size, n_proposals * scenario.n_cells)
        self._check_sizes((network.n_inputs, network.n_outputs), expected)

    def _act(self, observations: Floats32) -> Floats32:
        n, m, _ = self.scenario.shape
        levels = self._network(self._picker.features(observations)[0]).reshape(len(observations), n, -1, m)
        levels = levels.clip(lowest_level(self.scenario), 1)
        choice = self._picker.pick(self._spaces.expected_gain_from(observations), levels)
        chosen = np.take_along_axis(levels, choice[..., None, None], axis=2)[:, :, 0]
        if self.scenario.scheduling == "agent":
            return self._action_for(
                observations, self._picker.power_w(chosen[:, :, None])[:, :, 0].astype(float)
            )
        return self._spaces.join_action(chosen)


class Picker:
    """What the hybrid agent needs of one scenario, in training and in use."""

    def __init__(self, scenario: Scenario) -> None:
        self.features = SubcarrierFeatures(scenario)
        self._net = network_of(scenario.network)
        self._objective = OBJECTIVES.index(scenario.objective)
        self._unit_w = (self._net.limit_w[:, None] / MU).astype(np.float32)

    def power_w(self, levels: Floats32) -> Floats32:
        """The env's μ-law for (B, N, P, M) levels in [-1, 1], before any budget is applied."""
        return (np.exp((levels + 1) * (math.log1p(MU) / 2)) - 1) * self._unit_w

    def pick(self, gain: Floats, levels: Floats32, noise: Floats | None = None) -> Ints:
        if levels.shape[2] == 1:
            return np.zeros(levels.shape[:2], np.int64)
        noise = np.empty((0, 0, 0)) if noise is None else noise
        return pick_proposals(self._net, self._objective, gain, self.power_w(levels), noise)


AGENTS: dict[str, Callable[[Perceptron, Scenario], Agent]] = {
    "flat": FlatAgent,
    "subcarrier": SubcarrierAgent,
    "station": StationAgent,
    "hybrid": HybridAgent,
}


def agent_for(record: dict[str, Any], network: Perceptron, scenario: Scenario, description: str) -> Agent:
    """A run's network as a policy for `scenario`. A misfit is refused; unfamiliar settings get a warning."""
    kind = checks.choice("kind of agent", record["agent"], AGENTS)
    try:
        trained, wanted = (
            structure(one, kind == "flat") for one in (record["scenario"], scenario.settings())
        )
        unfamiliar = unfamiliar_settings(record["scenario"], record["vary"], scenario)
    except (KeyError, TypeError, ValueError, ZeroDivisionError) as error:
        raise ValueError(f"{description} has a damaged record of its settings ({error!r})") from None
    for name in trained:
        if trained[name] != wanted[name]:
            raise ValueError(
                f"{description} does not fit the env: {name} is {wanted[name]}, but was {trained[name]}"
            )
    agent = AGENTS[kind](network, scenario)
    agent.name, agent.training = record["algorithm"], record
    if unfamiliar:
        agent.caveat = f"was not trained for this env: {'; '.join(unfamiliar)}"
        warnings.warn(f"{description} {agent.caveat}", stacklevel=4)
    return agent
