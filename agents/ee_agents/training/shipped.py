"""Which agents are shipped, and where. This module avoids torch, which is slow to import."""

from pathlib import Path

from ee_gym.scenario import Scenario

KINDS = ("ppo", "hybrid", "graph", "reinforce")
SHIPPED = Path(__file__).parents[1] / "weights"


def check_task(kind: str, scenario: Scenario) -> None:
    if kind == "reinforce" and scenario.task.name == "min_rates":
        raise ValueError(
            "'reinforce' does not learn minimum rates; use the baseline 'planner', or the agent 'ppo'"
        )


def shipped_folder(kind: str, scenario: Scenario) -> Path:
    check_task(kind, scenario)
    if (kind, scenario.task.name) == ("reinforce", "traffic") and scenario.uses("indoor_share"):
        return SHIPPED / "reinforce-traffic-urban"  # For 3GPP's channel models.
    if scenario.task.is_sequential:
        return SHIPPED / f"{kind}-{scenario.task.name}"
    if kind == "reinforce":  # One set of weights serves every objective.
        return SHIPPED / kind
    if scenario.has_stale_reports and kind != "graph":  # "graph" acts on the expected gain instead.
        return SHIPPED / f"{kind}-delayed-{scenario.objective}"
    return SHIPPED / f"{kind}-{scenario.objective}"
