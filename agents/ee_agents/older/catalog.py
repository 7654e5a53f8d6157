"""The kinds of agent, by the name that a run stores."""

from ee_agents.learning.agent import Agent
from ee_agents.older.flat.agent import FlatAgent
from ee_agents.older.graph.agent import GraphAgent
from ee_agents.older.hybrid.agent import HybridAgent
from ee_agents.older.pricing.agent import PricingAgent
from ee_agents.older.station.agent import StationAgent
from ee_agents.older.station.fading_agent import FadingAgent
from ee_agents.older.subcarrier.agent import SubcarrierAgent
from ee_agents.older.subcarrier.mixture import MixtureAgent
from ee_agents.training.reinforce.agent import ReinforceAgent
from ee_agents.training.reinforce.queue_agent import QueueAgent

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
