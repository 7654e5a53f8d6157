"""Hyperparameters that would not fit in memory are refused by name, before anything is built."""

import json

import gymnasium as gym
import numpy as np
import pytest

import ee_agents
from ee_agents.older import sizes
from ee_agents.training.algorithms import algorithm_named, algorithms, new_learner
from ee_agents.training.loading import stored_scenario
from ee_agents.training.shipped import SHIPPED
from ee_gym.unwrapping import make_scenario
from helpers import IDS, TINY

PLAIN, TRAFFIC, SLEEP, MIN_RATES = (f"EECluster{task}-v0" for task in ("", "Traffic", "Sleep", "MinRate"))
DENSE_NETWORKS = [
    *((name, PLAIN) for name in ("reinforce", "ppo", "hybrid", "flat_ppo", "sac", "td3")),
    *(("ppo", env_id) for env_id in (TRAFFIC, SLEEP, MIN_RATES)),
]


def check(name, scenario, **options):
    algorithm = algorithm_named(name)
    algorithm.check_sizes(scenario, algorithm.learner(scenario).defaults(scenario) | options)


@pytest.mark.parametrize(("algorithm", "env_id"), DENSE_NETWORKS)
def test_six_layers_of_4096_units_are_refused(algorithm, env_id):
    with pytest.raises(ValueError, match=r"net_arch.*\[4096, .* is too large"):
        ee_agents.train(env_id, algorithm, net_arch=[4096] * 6)


@pytest.mark.parametrize(
    ("algorithm", "env_id", "settings", "options"),
    [
        *((name, PLAIN, {}, {"batch_size": 2**20}) for name in ("hybrid", "graph", "sac", "td3")),
        *(("ppo", env_id, {}, {"n_steps": 2**14}) for env_id in (PLAIN, TRAFFIC)),
        ("ppo", SLEEP, {}, {"n_steps": 2**14, "net_arch": [512, 512]}),
        ("ppo", PLAIN, {}, {"n_steps": 256, "net_arch": [4096] * 2}),
        ("ppo", MIN_RATES, {"users_per_cell": 300}, {"batch_size": 2**20, "net_arch": [4096] * 2}),
        ("flat_ppo", PLAIN, {"n_cells": 19}, {"n_steps": 2**14}),
        ("flat_ppo", PLAIN, {"n_cells": 19, "n_subcarriers": 256}, {"net_arch": [4096]}),
        ("hybrid", PLAIN, {"n_cells": 7}, {"batch_size": 2**18, "proposals": 256}),
        ("graph", PLAIN, {}, {"batch_size": 2**13, "net_arch": [4096] * 32}),
        ("sac", PLAIN, {"n_cells": 7}, {"buffer_size": 10**7}),
    ],
)
def test_sizes_that_multiply_past_the_limit_are_all_named(algorithm, env_id, settings, options):
    with pytest.raises(ValueError, match="is too large for this env: it needs over") as raised:
        ee_agents.train(gym.make(env_id, **settings), algorithm, **options)
    assert all(f"{name}={value}" in str(raised.value) for name, value in options.items())


def test_reinforce_refuses_a_batch_of_a_million_by_name():
    with pytest.raises(ValueError, match="batch_size=1048576"):
        ee_agents.train(PLAIN, "reinforce", steps=1, batch_size=2**20)


def test_sizes_that_vary_are_checked_at_the_top_of_their_range():
    check("graph", make_scenario(PLAIN), batch_size=2**16)
    with pytest.raises(ValueError, match=r"batch_size=65536.* is too large"):
        ee_agents.train(PLAIN, "graph", batch_size=2**16, vary={"n_cells": (3, 37)})
    with pytest.raises(ValueError, match=r"8192 subcarriers.* is too large"):
        ee_agents.train(PLAIN, "reinforce", vary={"n_cells": (3, 19), "n_subcarriers": (1, 8192)})


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        ("ppo", {"batch_size": 2**20}),  # A minibatch is at most the rollout.
        ("ppo", {"net_arch": [4096] * 4}),
        ("ppo", {"n_steps": 512}),
        ("flat_ppo", {"n_steps": 2**14, "batch_size": 2**20}),
        ("graph", {"net_arch": [4096] * 6}),  # Its layers' widths do not multiply.
        ("hybrid", {"batch_size": 2**19}),
        ("sac", {"batch_size": 2**18, "buffer_size": 5 * 10**6}),
    ],
)
def test_large_sizes_that_fit_an_ordinary_machine_are_accepted(algorithm, options):
    check(algorithm, make_scenario(PLAIN), **options)


@pytest.mark.parametrize("env_id", IDS)
def test_the_defaults_are_accepted_in_a_large_cluster(env_id):
    scenario = make_scenario(env_id, n_cells=19, users_per_cell=10, n_subcarriers=100)
    for algorithm in (one for one in algorithms() if not one.refusal(scenario)):
        check(algorithm.name, scenario)


def test_the_sizes_of_the_shipped_runs_are_accepted():
    for path in SHIPPED.glob("*/run.json"):
        record = json.loads(path.read_text())
        scenario, rng = stored_scenario(record["scenario"]), np.random.default_rng(0)
        learner, _ = new_learner(record["algorithm"], scenario, record["vary"], record["options"], rng)
        assert learner.kind == record["agent"]


@pytest.mark.slow
def test_a_run_past_the_limits_resumes_unless_its_record_overstates_its_network(run_briefly, monkeypatch):
    env, options = gym.make(PLAIN, **TINY), {"out": "run", "progress": False}
    done = ee_agents.train(env, "hybrid", steps=1, net_arch=[8, 8], **options).training["steps_done"]
    monkeypatch.setattr(sizes, "MAX_HIDDEN_WEIGHTS", 1)
    record = ee_agents.train(resume=True, steps=done + 1, **options).training
    assert record["steps_done"] > done

    record["options"]["net_arch"] = [4096] * 32
    text = np.frombuffer(json.dumps(record).encode(), np.uint8)
    np.savez("run/checkpoint.npz", **dict(np.load("run/checkpoint.npz")) | {"record": text})
    with pytest.raises(ValueError, match=r"net_arch=.* is too large"):
        ee_agents.train(resume=True, **options)
