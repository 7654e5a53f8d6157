"""What the shipped agents owe to learning, and what else they use."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ee_agents
from ee_agents.training.controls import untrained
from ee_agents.training.shipped import SHIPPED
from ee_baselines.policies.validation import play
from ee_gym.support.seeding import Part, drop_ids
from helpers import CONSTRAINTS, OBJECTIVES

LEAST_LEADS = {"graph": 0.002, "hybrid": 0.01, "ppo": 0.02}
"""Shares of the reward."""


@pytest.mark.parametrize("folder", sorted(SHIPPED.iterdir()), ids=lambda folder: folder.name)
def test_a_shipped_agent_beats_itself_zeroed_and_untrained(folder):
    scenario, kind = ee_agents.load(folder).scenario, folder.name.partition("-")[0]
    if kind == "graph":  # Its learning shows only in large, dense clusters.
        scenario = scenario.replace(n_cells=19, site_distance_m=500)
    scenario = scenario.replace(episode_frames=100 if scenario.task.is_sequential else 1)
    shutil.copytree(folder, "zeroed")
    with np.load(folder / "weights.npz") as weights:
        np.savez("zeroed/weights.npz", **{name: 0 * weights[name] for name in weights})
    agent, drops = ee_agents.load(folder, scenario), drop_ids(Part.VALIDATION, 1, range(12))
    trained, *controls = (
        np.mean([reward for reward, _ in play(scenario, one, drops)])
        for one in (agent, ee_agents.load("zeroed", scenario), untrained(agent))
    )
    assert trained > max(controls) + LEAST_LEADS[kind] * abs(trained)


def test_the_untrained_control_is_the_network_that_the_run_began_with():
    env = gym.make("EECluster-v0")
    observation = env.reset(seed=0)[0]
    agent = ee_agents.train(env, "hybrid", steps=1, seed=3, learning_rate=1e-12, progress=False)
    assert untrained(agent).predict(observation)[0] == pytest.approx(agent.predict(observation)[0], abs=1e-6)


def test_no_shipped_agent_calls_a_solver_and_the_model_free_ones_no_rate_formula():
    """The kernels run as Python, so a solver is seen even from inside one."""
    plain = ["EECluster-v0", "EEClusterDelayed-v0", "EEClusterTraffic-v0", "EEClusterSleep-v0"]
    everything = [{"objective": one, "constraint": limit} for one in OBJECTIVES for limit in CONSTRAINTS]
    cases = [
        *(("ppo", env_id, {}) for env_id in plain),
        ("hybrid", plain[0], {}),
        *(("graph", plain[0], settings) for settings in everything),
        ("ppo", "EEClusterMinRate-v0", {}),
        ("search", plain[0], {}),
    ]
    command = [sys.executable, Path(__file__).with_name("functions_called.py"), json.dumps(cases)]
    called = json.loads(subprocess.check_output(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}))

    def uses(*prefixes, but=()):
        return [
            any(one.startswith(prefixes) and not one.startswith(but) for one in names) for names in called
        ]

    harmless = (
        "ee_baselines.policies.base",
        "ee_baselines.optimum.watt_costs",
        "ee_baselines.paper.shared_kernels.budget_multiplier",  # the water level under a budget
    )
    assert uses("ee_baselines", but=harmless) == [False] * 13 + [True] * 2
    assert uses("ee_gym.model") == [False] * 4 + [True] * 11
