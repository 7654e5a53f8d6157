"""The records of the older algorithms. Only this catalog and the package's exports lead into `older`."""

from ee_agents.learning.algorithm import Algorithm
from ee_agents.learning.learner import Learner
from ee_agents.older import sizes
from ee_agents.older.flat.agent import FlatAgent
from ee_agents.older.flat.learners import FlatPpo, FlatSac, FlatTd3
from ee_agents.older.graph.agent import GraphAgent
from ee_agents.older.graph.learner import GraphLearner
from ee_agents.older.hybrid.agent import HybridAgent
from ee_agents.older.hybrid.learner import HybridLearner
from ee_agents.older.pricing.agent import PricingAgent
from ee_agents.older.pricing.learner import PricingPpo
from ee_agents.older.station.agent import StationAgent
from ee_agents.older.station.fading_agent import FadingAgent
from ee_agents.older.station.fading_ppo import FadingPpo
from ee_agents.older.station.learner import SleepPpo, StationPpo
from ee_agents.older.subcarrier.agent import SubcarrierAgent
from ee_agents.older.subcarrier.gaussian_ppo import GaussianPpo
from ee_agents.older.subcarrier.learner import MixturePpo
from ee_agents.older.subcarrier.mixture import MixtureAgent
from ee_gym.scenario import Scenario

CONTINUOUS_SETTINGS = (
    "arrival_rate_bps",
    "min_rate_bps",
    "site_distance_m",
    "p_max_dbm",
    "p_out_dbm",
    "static_power_w",
    "amplifier_factor",
    "shadowing_db",
    "path_loss_exponent",
)
"""All but the flat agents, which are not told the settings, can vary these."""


def _ppo_learner(scenario: Scenario) -> type[Learner]:
    by_task: dict[str, type[Learner]] = {
        "full_buffers": MixturePpo,
        "traffic": StationPpo,
        "sleep": SleepPpo,
        "min_rates": PricingPpo,
    }
    return by_task[scenario.task.name]


def _refusal_by_model_based_agents(scenario: Scenario) -> str | None:
    if scenario.rate_table:
        return "is built on Shannon's rate formula and cannot learn a rate_table; use 'reinforce'"
    if scenario.task.is_sequential:
        return f"optimizes one frame at a time and cannot learn about {scenario.task.title}; use 'ppo'"
    return None


def _variant(scenario: Scenario, *, by_stale_reports: bool = True) -> str:
    """Return the end of the name of the shipped weights."""
    if scenario.task.is_sequential:
        return scenario.task.name
    if by_stale_reports and scenario.has_stale_reports:
        return f"delayed-{scenario.objective}"
    return scenario.objective


PPO = Algorithm(
    name="ppo",
    learner=_ppo_learner,
    earlier_learners=(GaussianPpo, FadingPpo),
    agents={
        "mixture": MixtureAgent,
        "wideband": StationAgent,
        "pricing": PricingAgent,
        # The first two releases stored these kinds.
        "subcarrier": SubcarrierAgent,
        "station": FadingAgent,
    },
    weights=lambda scenario: f"ppo-{_variant(scenario)}",
    check_sizes=sizes.check_ppo,
    can_vary=CONTINUOUS_SETTINGS,
    built_on_drawn_scenarios=True,
)
HYBRID = Algorithm(
    name="hybrid",
    refusal=_refusal_by_model_based_agents,
    learner=lambda scenario: HybridLearner,
    agents={"hybrid": HybridAgent},
    weights=lambda scenario: f"hybrid-{_variant(scenario)}",
    check_sizes=sizes.check_hybrid,
    can_vary=CONTINUOUS_SETTINGS,
)
GRAPH = Algorithm(
    name="graph",
    refusal=_refusal_by_model_based_agents,
    learner=lambda scenario: GraphLearner,
    agents={"graph": GraphAgent},
    # With stale reports the same weights act on the expected gains.
    weights=lambda scenario: f"graph-{_variant(scenario, by_stale_reports=False)}",
    check_sizes=sizes.check_graph,
    can_vary=(*CONTINUOUS_SETTINGS, "n_cells", "users_per_cell"),
)
FLAT_PPO = Algorithm(
    name="flat_ppo",
    learner=lambda scenario: FlatPpo,
    agents={"flat": FlatAgent},
    check_sizes=sizes.check_flat_ppo,
)
SAC = Algorithm(
    name="sac",
    learner=lambda scenario: FlatSac,
    agents={"flat": FlatAgent},
    check_sizes=sizes.check_off_policy,
    resumes_exactly=False,
)
TD3 = Algorithm(
    name="td3",
    learner=lambda scenario: FlatTd3,
    agents={"flat": FlatAgent},
    check_sizes=sizes.check_off_policy,
    resumes_exactly=False,
)
OLDER_ALGORITHMS = (PPO, HYBRID, GRAPH, FLAT_PPO, SAC, TD3)
