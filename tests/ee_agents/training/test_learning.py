"""Every learner, on a tiny case, passes the best that its agent does without learning."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

import ee_agents
from boards.ablations import with_zero_output, without_learning
from ee_agents.older import catalog
from ee_agents.training import rounds
from ee_baselines import policy
from ee_baselines.policies import validation
from ee_gym.support.seeding import Part, drop_ids
from helpers import CONSTRAINTS, EFFICIENCIES

pytestmark = pytest.mark.slow
SMALL_NETWORK = {"net_arch": [64], "learning_rate": 0.01}
TWO_LAYERS = SMALL_NETWORK | {"net_arch": [64, 64]}
ONE_QUEUE = {
    "n_cells": 1,
    "users_per_cell": 1,
    "n_subcarriers": 2,
    "arrival_rate_bps": 5e5,
    "episode_frames": 30,
}
ONE_LEVEL = {"sleep_fraction": 0.5, "sleep_levels": [[0.02, 0.01, 0]]}


@pytest.fixture(autouse=True)
def validate_briefly(validate_on_few_drops, own_tuning_cache, monkeypatch):
    """No learning curve is needed, and an ablation has few constants to tune."""
    monkeypatch.setattr(validation, "EPISODES", 64)
    monkeypatch.setattr(validation, "SHORT_DROPS", 32)
    monkeypatch.setattr(rounds, "validation_reward", lambda *_: 0.0)


def train(env, algorithm, steps, **options):
    return ee_agents.train(env, algorithm, steps=steps, seed=0, progress=False, **options)


def mean_rewards(env, *policies, drops=128):
    """On drops that neither training nor the tuning of an ablation has seen."""
    scenario, drops = env.unwrapped.scenario, drop_ids(Part.VALIDATION, 1, range(drops))
    return [np.mean([reward for reward, _ in validation.play(scenario, one, drops)]) for one in policies]


def gap_closed(env, agent, ablation, top, **options):
    reward, lowest, highest = mean_rewards(env, agent, ablation, policy(top, env), **options)
    assert highest > lowest
    return (reward - lowest) / (highest - lowest)


def two_cells(objective="gee", constraint="per_subcarrier"):
    """The best choice of who sends depends on the frame, and so does the best power."""
    settings = {"objective": objective, "constraint": constraint, "episode_frames": 1}
    p_max_dbm = 20 if constraint == "per_bs" else 26
    return gym.make(
        "EEClusterDense-v0", n_cells=2, users_per_cell=2, n_subcarriers=32, p_max_dbm=p_max_dbm, **settings
    )


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("objective", EFFICIENCIES)
def test_ppo_for_full_buffers_learns_its_modes_and_its_powers(objective, constraint):
    env = two_cells(objective, constraint)
    agent = train(env, "ppo", 5000, **TWO_LAYERS)
    # A choice among the first modes, with no gradient for their powers, closes about 0.7 in GEE, else less.
    assert gap_closed(env, agent, without_learning(agent), "search", drops=32) > (
        0.8 if objective == "gee" else 0.65
    )


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("objective", EFFICIENCIES)
def test_hybrid_learns_better_proposals_than_any_fixed_ones(objective, constraint):
    env = two_cells(objective, constraint)
    agent = train(env, "hybrid", 2000, proposals=3, net_arch=[64, 64], batch_size=512)
    assert gap_closed(env, agent, without_learning(agent), "search", drops=32) > 0.3


def test_graph_learns_on_small_clusters_what_serves_a_larger_one():
    env = gym.make("EEClusterDense-v0", n_subcarriers=32, p_max_dbm=38, episode_frames=1)
    agent = train(env, "graph", 1200, net_arch=[32] * 2, learning_rate=0.01, vary={"n_cells": (3, 5)})
    larger = gym.make(env.spec, n_cells=7)
    agent = agent.for_scenario(larger.unwrapped.scenario)
    assert gap_closed(larger, agent, without_learning(agent), "search", drops=16) > 0


@pytest.mark.parametrize("levels", [{}, ONE_LEVEL], ids=["traffic", "sleep"])
def test_ppo_for_queues_learns_more_than_the_backlog_rule(levels):
    env = gym.make("EEClusterTraffic-v0", **ONE_QUEUE, **levels)
    agent = train(env, "ppo", 120_000, **SMALL_NETWORK, n_steps=16 if levels else None)
    trained, ablation = mean_rewards(env, agent, without_learning(agent))
    assert trained > ablation + 0.03 * abs(ablation)


def test_ppo_for_minimum_rates_learns_more_than_fixed_pacing():
    env = gym.make("EEClusterMinRate-v0", n_cells=1, users_per_cell=2, n_subcarriers=4, episode_frames=10)
    agent = train(env, "ppo", 30_000, **SMALL_NETWORK)
    trained, ablation = mean_rewards(env, agent, without_learning(agent))
    assert trained > ablation + 0.003


@pytest.mark.parametrize(("algorithm", "steps"), [("flat_ppo", 20_000), ("sac", 8000), ("td3", 12_000)])
def test_a_flat_agent_learns_to_serve_the_stronger_user(algorithm, steps):
    settings = {"objective": "sum_rate", "scheduling": "agent", "episode_frames": 10}
    env = gym.make("EECluster-v0", n_cells=1, n_subcarriers=1, users_per_cell=2, **settings)
    agent = train(env, algorithm, steps, net_arch=[32, 32], learning_rate=3e-3)
    # The best constant output: full power, and the first of two users whose gains are distributed alike.
    constant = SimpleNamespace(predict=lambda seen, *_, **__: (np.ones((len(seen), 3)), None))
    assert gap_closed(env, agent, constant, "paper") > 0.25


def test_the_earlier_learner_for_full_buffers_learns(monkeypatch):
    monkeypatch.setattr(catalog, "MixturePpo", catalog.GaussianPpo)
    env = two_cells()
    agent = train(env, "ppo", 5000, **TWO_LAYERS)
    assert agent.training["agent"] == "subcarrier"
    assert gap_closed(env, agent, policy("constant", env), "search", drops=32) > 0.2


def test_the_earlier_learner_for_traffic_learns(monkeypatch):
    monkeypatch.setattr(catalog, "StationPpo", catalog.FadingPpo)
    env = gym.make("EEClusterTraffic-v0", **ONE_QUEUE)
    agent = train(env, "ppo", 120_000, **SMALL_NETWORK)
    trained, *ablations = mean_rewards(env, agent, with_zero_output(agent), policy("constant", env))
    assert agent.training["agent"] == "station" and trained > max(ablations) + 0.03 * abs(trained)
