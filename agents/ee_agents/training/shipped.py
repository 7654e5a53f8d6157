"""Which agents are shipped, and where. This module avoids torch, which is slow to import."""

from pathlib import Path

from ee_gym.scenario import Scenario

KINDS = ("ppo", "hybrid", "graph", "reinforce")
SHIPPED = Path(__file__).parents[1] / "weights"


def shipped_folder(kind: str, scenario: Scenario) -> Path:
    if scenario.task.is_sequential:
        return SHIPPED / f"{kind}-{scenario.task.name}"
    if kind == "reinforce":  # One set of weights serves every objective.
        return SHIPPED / kind
    if scenario.has_stale_reports and kind != "graph":  # "graph" acts on the expected gain instead.
        return SHIPPED / f"{kind}-delayed-{scenario.objective}"
    return SHIPPED / f"{kind}-{scenario.objective}"
