"""The control for a trained agent: what the same agent does without learning."""

import numpy as np

from ee_agents.kinds.agent import Agent


def with_zero_output(agent: Agent) -> Agent:
    """The same agent with every weight of its network at 0, so that only its hand-built parts act."""
    network = agent._network
    zeros = {name: np.zeros_like(values) for name, values in network.arrays().items()}
    return type(agent)(network.from_arrays(network.layer_names(), zeros), agent.scenario)


def untrained(agent: Agent) -> Agent:
    """The control for a trained agent: the same, with the network that its run began with."""
    from ee_agents.learning.learner import apart_from_the_caller
    from ee_agents.training.loading import stored_scenario
    from ee_agents.training.rounds import _started_again

    run = agent.training
    with apart_from_the_caller():
        _, learner = _started_again(run, stored_scenario(run["scenario"]))
    return type(agent)(learner.network(), agent.scenario)
