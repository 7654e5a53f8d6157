"""The ablation of a trained agent: the best that the same agent does without learning.

A constant output or a plain rule replaces its network, and the constants are tuned on validation drops.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ee_agents.learning.agent import Agent
from ee_agents.learning.frozen_network import FrozenNetwork
from ee_agents.older.graph.agent import GraphAgent
from ee_agents.older.hybrid.agent import HybridAgent
from ee_agents.older.perceptron import Perceptron
from ee_agents.older.pricing.agent import PricingAgent
from ee_agents.older.station.agent import StationAgent
from ee_agents.older.subcarrier.features import muted_stations, subcarrier_action_size
from ee_agents.older.subcarrier.mixture import MixtureAgent
from ee_agents.training.reinforce.agent import ReinforceAgent
from ee_agents.training.reinforce.queue_agent import QueueAgent
from ee_baselines.policies.validation import Trials
from ee_gym.support.checks import Floats
from ee_gym.tasks.actions import reference_levels
from ee_gym.wrappers.wideband_view import BACKLOG, SEND

POWER_STEP = 0.25
"""This change in an action's power level is 5 dB."""
STEP_SCALES = (1, 1 / 2, 1 / 4, 1 / 8)
MIN_IMPROVEMENT = 1e-4
"""Tuning ignores improvements below this fraction of the reward."""
ANY_BITS = -2.07
"""The feature `BACKLOG` exceeds this value unless all of a station's queues are empty."""
GRAPH_SLOTS = 4096
"""The graph agent is slow, so it is tuned on drops with about this many slots in all."""


class Rule(NamedTuple):
    """What replaces a trained network, and where the search for its C constants starts."""

    name: str
    network: Callable[[Floats], FrozenNetwork]  # from the constants (C,)
    initial_constants: Floats  # (C,)
    initial_step: Floats | float  # (C,), or the same for all
    most_drops: int | None = None


def without_learning(agent: Agent) -> Agent:
    """Return the agent with a tuned rule in place of its network. Its `name` names the rule."""
    if type(agent) not in RULES:
        return with_zero_output(agent)
    rule = RULES[type(agent)](agent)

    def build(constants: tuple[float, ...]) -> Agent:
        return _with_network(agent, rule.network(np.array(constants)), rule.name)

    trials = Trials("the ablation", agent.scenario, build, tuple(rule.initial_constants), rule.most_drops)
    for scale in STEP_SCALES:  # A compass search.
        start = None
        while start != trials.best:
            start = trials.best
            for move in scale * rule.initial_step * np.eye(len(start)):
                for candidate in (trials.best + move, trials.best - move):
                    if trials.challenge(tuple(candidate), MIN_IMPROVEMENT):
                        break
    return build(trials.best)


def with_zero_output(agent: Agent) -> Agent:
    """Return the agent with all network weights at 0, so that only its hand-built parts act."""
    network = agent._network
    return _with_network(agent, network.from_arrays(network.layer_names(), _zeros(network)), "zero output")


def _zeros(network: FrozenNetwork) -> dict[str, np.ndarray]:
    return {name: np.zeros_like(values) for name, values in network.arrays().items()}


def _with_network(agent: Agent, network: FrozenNetwork, description: str) -> Agent:
    ablation = type(agent)(network, agent.scenario)
    ablation.name = f"{agent.name}, {description}"
    return ablation


def _linear(agent: Agent, bias: Floats, weight: ArrayLike = 0.0) -> Perceptron:
    """Return a network of one linear layer. With the default `weight`, its output is the constant `bias`."""
    weight = np.broadcast_to(weight, (len(bias), agent._network.n_inputs))
    return Perceptron.from_arrays(["linear"], {"0.weight": weight, "0.bias": bias})


def _fixed_powers(agent: Agent) -> Rule:
    """The policy has one mode, with a power for each station. If it schedules, it takes the best gain."""
    n_cells = agent.scenario.n_cells
    logit, scores = 0, np.linspace(1, -1, subcarrier_action_size(agent.scenario) - n_cells)
    return Rule(
        "fixed powers",
        lambda powers: _linear(agent, np.r_[logit, powers, scores]),
        np.zeros(n_cells),
        POWER_STEP,
    )


def _fixed_proposals(agent: Agent) -> Rule:
    """The rate formula picks among the same proposals in every frame. Each of their powers is tuned."""
    scenario = agent.scenario
    count = agent._network.n_outputs // scenario.n_cells
    is_muted = muted_stations(count, scenario.n_cells, np.random.default_rng(0))
    levels = reference_levels(scenario).mean(axis=0) - 2 * POWER_STEP * is_muted
    return Rule("fixed proposals", functools.partial(_linear, agent), levels.ravel(), POWER_STEP)


def _fixed_correction(agent: Agent) -> Rule:
    """The built-in search runs with one constant added to each log power that it proposes."""
    network, (n_subcarriers, n_cells, _) = agent._network, agent.scenario.shape

    def with_shift(constants: Floats) -> FrozenNetwork:
        arrays = _zeros(network)
        for depth in range(len(network.layer_names())):
            arrays[f"outer.{depth}.bias"][-1:] = constants
        return network.from_arrays(network.layer_names(), arrays)

    return Rule("fixed correction", with_shift, np.zeros(1), 0.2, GRAPH_SLOTS // (n_subcarriers * n_cells))


def _fixed_output(agent: Agent) -> Rule:
    """Every slot is on, at the same multiple of its reference power."""
    network = agent._network

    def with_log_power(constants: Floats) -> FrozenNetwork:
        arrays = {name: zeros for name, zeros in _zeros(network).items() if not name.startswith("layers")}
        arrays["head.bias"][:1] = constants
        return network.from_arrays([], arrays)

    return Rule("fixed output", with_log_power, np.zeros(1), 1.0)


def _fill_rule(agent: Agent) -> Rule:
    """A station sends at one power once a queue passes a threshold, and sleeps at one level when empty."""
    network = agent._network

    def with_biases(constants: Floats) -> FrozenNetwork:
        arrays = _zeros(network)
        arrays["gate.head.bias"][:], arrays["power.head.bias"][0] = constants[:2], constants[2]
        return network.from_arrays(network.layer_names(), arrays)

    return Rule("backlog rule", with_biases, np.zeros(3), np.array([0.1, 0.7, POWER_STEP]))


def _fixed_pacing(agent: Agent) -> Rule:
    """Every user has the same base price, and the same feedback gain on its lag."""
    return Rule("fixed pacing", functools.partial(_linear, agent), np.zeros(agent._network.n_outputs), 0.5)


def _backlog_rule(agent: Agent) -> Rule:
    """A station sends at one power above a backlog threshold, and otherwise sleeps at one level."""
    n_controls = agent._network.n_outputs  # Send, power and, with sleep levels, sleep depth.
    weight = np.zeros((n_controls, agent._network.n_inputs))
    weight[SEND, BACKLOG] = 1
    first, step = np.array([[-ANY_BITS, 0, 0.5], [1, POWER_STEP, 1]])[:, :n_controls]
    return Rule("backlog rule", functools.partial(_linear, agent, weight=weight), first, step)


RULES: dict[type[Agent], Callable[[Agent], Rule]] = {
    MixtureAgent: _fixed_powers,
    HybridAgent: _fixed_proposals,
    GraphAgent: _fixed_correction,
    ReinforceAgent: _fixed_output,
    QueueAgent: _fill_rule,
    PricingAgent: _fixed_pacing,
    StationAgent: _backlog_rule,
}
"""The ablation of any other kind of agent is its zero output."""
