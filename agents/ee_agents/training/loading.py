"""Saved and shipped agents."""

from pathlib import Path
from typing import Any

from ee_agents.kinds.agent import Agent, agent_for
from ee_agents.kinds.catalog import AGENTS
from ee_agents.training.runs import read_agent
from ee_agents.training.shipped import KINDS, SHIPPED, shipped_folder
from ee_gym.scenario import Scenario
from ee_gym.support import checks
from ee_gym.support.files import PathLike
from ee_gym.unwrapping import scenario_of


def load(path: PathLike, env: Any = None) -> Agent:
    """The agent of a saved run, for `env` (an env or an id), or else for the env that it was trained on.

    An env that the network cannot fit is refused; one outside its training gets a warning.
    """
    return _open(Path(path).expanduser(), env, f"the agent in {path}")


def pretrained(kind: str, env: Any) -> Agent:
    """The shipped agent of a kind, "reinforce", "ppo", "hybrid" or "graph", for `env`, an env or an id."""
    kind, scenario = checks.choice("kind", kind, KINDS), scenario_of(env)
    folder = shipped_folder(kind, scenario)
    if not folder.is_dir():
        shipped = ", ".join(sorted(model.name for model in SHIPPED.iterdir()))
        raise ValueError(f"no {folder.name} agent is shipped, only {shipped}; make one with ee-gym train")
    return _open(folder, scenario, f"the shipped {folder.name} agent")


def _open(folder: Path, env: Any, description: str) -> Agent:
    record, network = read_agent(folder)
    scenario = stored_scenario(record.scenario) if env is None else scenario_of(env)
    return agent_for(AGENTS[record.agent], record.as_json(), network, scenario, description)


def stored_scenario(settings: dict[str, Any]) -> Scenario:
    if str(settings.get("channels")).startswith("<"):
        raise ValueError(
            f"the run used {settings['channels']}, a Python object that it cannot hold; pass its env"
        )
    return Scenario.from_settings(**settings)
