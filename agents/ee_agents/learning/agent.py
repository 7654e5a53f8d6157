"""What all trained agents share."""

import warnings
from typing import Any

from ee_agents.learning.frozen_network import FrozenNetwork
from ee_agents.learning.training_range import outside_training_range, structure
from ee_baselines.policies.base import Policy
from ee_gym.scenario import Scenario


class Agent(Policy):
    """A trained `Policy`: a network, with the way in which it reads observations and writes actions.

    Attributes:
        training: The record of the run that made the agent, as `Policy` describes it; empty if there is none.
        caveat: How the agent's env differs from its training; empty if it does not.
    """

    name, caveat = "agent", ""
    _fixed_by: tuple[str, ...] = ("n_cells", "users_per_cell", "scheduling", "stale reports", "the task")
    """The entries of `structure` that must be as they were in training."""
    _network_type: type[FrozenNetwork]
    """The class that rebuilds the network from a run's arrays."""

    def __init__(self, network: Any, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._network = network
        self.training: dict[str, Any] = {}
        if isinstance(network, FrozenNetwork):
            self.fingerprint = f"{type(self).__name__} {network.fingerprint()}"

    def _for_scenario(self, scenario: Scenario) -> Policy:
        if self.training and isinstance(self._network, FrozenNetwork):
            return agent_for(type(self), self.training, self._network, scenario, f"the {self.name} agent")
        return super()._for_scenario(scenario)

    def _check_sizes(self, sizes: tuple[int, ...], expected: tuple[int, int]) -> None:
        if sizes != expected:
            raise ValueError(
                f"the agent does not fit the env: it has {sizes} inputs and outputs, not {expected}"
            )


def agent_for(
    kind: type[Agent], record: dict[str, Any], network: FrozenNetwork, scenario: Scenario, description: str
) -> Agent:
    """Make a run's network into a policy for `scenario`.

    An env that the network cannot fit is refused, and settings outside the training get a warning.
    """
    try:
        trained, wanted = structure(record["scenario"]), structure(scenario.settings())
        outside_range = outside_training_range(record["scenario"], record["vary"], scenario)
    except (KeyError, TypeError, ValueError, ZeroDivisionError) as error:
        raise ValueError(f"{description} has a damaged record of its settings ({error!r})") from None
    for name in kind._fixed_by:
        if trained[name] != wanted[name]:
            raise ValueError(
                f"{description} does not fit the env: {name} is {wanted[name]}, but was {trained[name]}"
            )
    agent = kind(network, scenario)
    agent.name, agent.training = record["algorithm"], record
    if outside_range:
        agent.caveat = f"was not trained for this env: {'; '.join(outside_range)}"
        warnings.warn(f"{description} {agent.caveat}", stacklevel=4)
    return agent
