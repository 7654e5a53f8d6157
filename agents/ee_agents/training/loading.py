"""Saved and shipped agents."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ee_agents.learning.agent import Agent, agent_for
from ee_agents.training.algorithms import agent_type, algorithm_named
from ee_agents.training.runs import read_agent
from ee_agents.training.shipped import KINDS, SHIPPED
from ee_baselines.policies.hints import EnvLike
from ee_gym.scenario import Scenario
from ee_gym.support import checks
from ee_gym.support.storage import PathLike
from ee_gym.unwrapping import scenario_of


def load(path: PathLike, env: EnvLike | None = None) -> Agent:
    """Load the agent of a run that `train` saved. Nothing is unpickled.

    Args:
        path: The run's folder, which holds run.json and weights.npz.
        env: The env or env id in which the agent is to act; by default the env of its training. An env
            that the network cannot fit is refused, and a setting outside its training gets a warning.

    Returns:
        An `ee_baselines.Policy`, whose `training` is the run's record.

    Example:
        >>> import gymnasium as gym
        >>> import ee_agents
        >>> env = gym.make("EECluster-v0", n_subcarriers=2)
        >>> trained = ee_agents.train(env, "reinforce", steps=1, out="runs/mine", progress=False)
        >>> ee_agents.load("runs/mine", env).training["algorithm"]
        'reinforce'
    """
    return _open(Path(path).expanduser(), env, f"the agent in {path}")


def pretrained(kind: str, env: EnvLike) -> Agent:
    """Load an agent that is shipped with the package.

    Args:
        kind: The kind of agent.

            - "reinforce": the reference agent, for clusters of any size. It serves full buffers and
              traffic, with or without sleep levels, but not minimum rates.
            - "ppo": for GEE, Sum-EE and Prod-EE on 3 cells of 3 users, and for GEE with stale CSI. With
              traffic, sleep levels or minimum rates it acts for any size of cluster.
            - "hybrid": for GEE, Sum-EE and Prod-EE on 3 cells of 3 users.
            - "graph": for every objective with full buffers, and for clusters of any size.
        env: The env or env id in which the agent is to act. Its task, objective and channel model select
            the weights. An env that the network cannot fit is refused, and a setting outside its training
            gets a warning.

    Returns:
        An `ee_baselines.Policy`. Its `training` is the record of the run that made it, with the command.

    Example:
        >>> import gymnasium as gym
        >>> import ee_agents
        >>> env = gym.make("EECluster-v0")
        >>> observation, info = env.reset(seed=0)
        >>> action, state = ee_agents.pretrained("reinforce", env).predict(observation)
        >>> action.shape
        (48,)
    """
    kind, scenario = checks.choice("kind", kind, KINDS), scenario_of(env)
    folder = shipped_folder(kind, scenario)
    return _open(folder, scenario, f"the shipped {folder.name} agent")


def shipped_folder(kind: str, scenario: Scenario) -> Path:
    """Return the folder of the weights that one of `KINDS` ships for `scenario`, or say why it has none."""
    algorithm = algorithm_named(kind)
    assert algorithm.weights is not None
    folder = SHIPPED / algorithm.weights(scenario)
    if refusal := algorithm.refusal(scenario):
        raise ValueError(f"no {folder.name} agent is shipped for this env: {kind!r} {refusal}")
    if not folder.is_dir():
        shipped = ", ".join(sorted(model.name for model in SHIPPED.iterdir()))
        raise ValueError(f"no {folder.name} agent is shipped, only {shipped}; make one with ee-gym train")
    return folder


def _open(folder: Path, env: EnvLike | None, description: str) -> Agent:
    record, network = read_agent(folder)
    scenario = stored_scenario(record.scenario) if env is None else scenario_of(env)
    return agent_for(agent_type(record.agent), record.as_json(), network, scenario, description)


def stored_scenario(settings: dict[str, Any]) -> Scenario:
    """Rebuild the scenario from a run's settings, unless its channels were a Python object."""
    if str(settings.get("channels")).startswith("<"):
        raise ValueError(
            f"the run used {settings['channels']}, a Python object that it cannot hold; pass its env"
        )
    return Scenario.from_settings(**settings)
