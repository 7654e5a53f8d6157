"""The kinds of agent, by the name that a run stores."""

from ee_agents.kinds.agent import Agent
from ee_agents.kinds.flat.agent import FlatAgent
from ee_agents.kinds.graph.agent import GraphAgent
from ee_agents.kinds.hybrid.agent import HybridAgent
from ee_agents.kinds.pricing.agent import PricingAgent
from ee_agents.kinds.reinforce.agent import ReinforceAgent
from ee_agents.kinds.reinforce.queue_agent import QueueAgent
from ee_agents.kinds.station.agent import StationAgent
from ee_agents.kinds.subcarrier.agent import SubcarrierAgent
from ee_agents.kinds.subcarrier.mixture import MixtureAgent
from ee_agents.legacy.fading_agent import FadingAgent

AGENTS: dict[str, type[Agent]] = {
    "flat": FlatAgent,
    "subcarrier": SubcarrierAgent,
    "mixture": MixtureAgent,
    "station": FadingAgent,
    "wideband": StationAgent,
    "hybrid": HybridAgent,
    "pricing": PricingAgent,
    "graph": GraphAgent,
    "reinforce": ReinforceAgent,
    "reinforce_queues": QueueAgent,
}
