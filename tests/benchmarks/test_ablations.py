"""What the shipped agents owe to learning, and what else they use."""

import json
import os
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ee_agents
from boards.ablations import with_zero_output, without_learning
from ee_agents.training.shipped import SHIPPED
from ee_baselines import policy
from ee_baselines.policies.validation import play, validation_reward
from ee_gym.model.cluster import reference_power_w
from ee_gym.support.seeding import Part, drop_ids
from helpers import CONSTRAINTS, OBJECTIVES, TINY

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("run_briefly")]

LEAST_LEADS = {"graph": 0.001, "hybrid": 0.005}
"""Shares of the reward. Any other kind must lead by 2%."""


@pytest.mark.parametrize("algorithm", ["reinforce", "ppo", "hybrid", "graph", "flat_ppo"])
def test_an_ablation_owes_nothing_to_the_weights(algorithm):
    env = gym.make("EECluster-v0", **TINY)
    options = {"steps": 1, "net_arch": [8], "proposals": 2 if algorithm == "hybrid" else None}
    agents = [ee_agents.train(env, algorithm, seed=seed, progress=False, **options) for seed in (0, 1)]
    assert agents[0].fingerprint != agents[1].fingerprint
    assert without_learning(agents[0]).fingerprint == without_learning(agents[1]).fingerprint


def test_with_zero_output_ppo_sends_at_the_reference_power():
    env = gym.make("EECluster-v0")
    action = with_zero_output(ee_agents.pretrained("ppo", env)).predict(env.reset(seed=0)[0])[0]
    assert env.step(action)[-1]["power_w"] == pytest.approx(
        reference_power_w(env.unwrapped.scenario), rel=1e-4
    )


def test_the_ablation_of_a_scheduling_ppo_serves_the_strongest_users():
    env = gym.make("EECluster-v0", scheduling="agent", **TINY)
    ablation = without_learning(ee_agents.train(env, steps=1, progress=False))
    observation = env.reset(seed=0)[0]
    strongest = env.unwrapped.problem.gain.reshape(2, 2, 2, 2)[:, range(2), range(2)].argmax(axis=-1)
    user = env.step(ablation.predict(observation)[0])[-1]["user"]
    assert strongest.any() and np.array_equal(user, strongest + np.array([0, 2]))


def test_the_ablation_of_ppo_is_tuned_to_the_best_constant_power():
    env = gym.make("EEClusterDense-v0", **TINY)
    agent, scenario = ee_agents.train(env, steps=1, progress=False), env.unwrapped.scenario
    ablation, constant = (
        validation_reward(scenario, one) for one in (without_learning(agent), policy("constant", env))
    )
    assert ablation > 0.995 * constant > validation_reward(scenario, with_zero_output(agent))


@pytest.mark.parametrize("folder", sorted(SHIPPED.iterdir()), ids=lambda folder: folder.name)
def test_a_shipped_agent_beats_its_ablation(folder):
    scenario, kind = ee_agents.load(folder).scenario, folder.name.partition("-")[0]
    if kind == "graph":  # Its learning shows only in large, dense clusters.
        scenario = scenario.replace(n_cells=19, site_distance_m=500, n_subcarriers=4, p_max_dbm=29)
    scenario = scenario.replace(episode_frames=100 if scenario.task.is_sequential else 1)
    agent, drops = ee_agents.load(folder, scenario), drop_ids(Part.VALIDATION, 1, range(12))
    trained, ablation = (
        np.mean([reward for reward, _ in play(scenario, one, drops)])
        for one in (agent, without_learning(agent))
    )
    assert trained > ablation + LEAST_LEADS.get(kind, 0.02) * abs(trained)


def test_no_shipped_agent_calls_a_solver_and_the_model_free_ones_no_rate_formula():
    """The kernels run as Python, so a solver is seen even from inside one."""
    plain = ["EECluster-v0", "EEClusterDelayed-v0", "EEClusterTraffic-v0", "EEClusterSleep-v0"]
    everything = [{"objective": one, "constraint": limit} for one in OBJECTIVES for limit in CONSTRAINTS]
    cases = [
        *(("ppo", env_id, {}) for env_id in plain),
        *(("reinforce", plain[0], settings) for settings in everything),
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
    assert uses("ee_baselines", but=harmless) == [False] * 21 + [True] * 2
    assert uses("ee_gym.model") == [False] * 12 + [True] * 11
