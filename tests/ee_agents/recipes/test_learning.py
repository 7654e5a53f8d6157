"""Each algorithm learns a tiny case from its recipe, and does not when its update is broken."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import DQN, PPO, SAC, TD3

import ee_agents

pytestmark = pytest.mark.slow
TINY = {"n_cells": 2, "n_subcarriers": 1, "users_per_cell": 1, "objective": "prod_ee", "p_max_dbm": 23}
OFTEN = {"gradient_steps": 4}


@pytest.mark.parametrize(
    ("algorithm", "steps", "overrides"),
    [
        (PPO, 15_000, {}),
        (TD3, 8_000, OFTEN),
        (SAC, 8_000, OFTEN),
        (DQN, 1_500, {"learning_rate": 3e-3, "batch_size": 128, "exploration_fraction": 0.5}),
    ],
    ids=["PPO", "TD3", "SAC", "DQN"],
)
def test_training_closes_much_of_the_gap_to_the_optimum(algorithm, steps, overrides):
    env = gym.make("EECluster-v0", episode_frames=25, **TINY)
    trained, untrained = (
        algorithm(**ee_agents.sb3_recipe(algorithm, env, seed=0) | overrides) for _ in range(2)
    )
    policies = {"trained": trained.learn(steps), "untrained": untrained}
    report = ee_agents.compare(env, policies, drops=100, frames=2, part="validation", progress=False)
    assert report["trained"]["gap_closed_percent"] > 45
    assert report["untrained"]["gap_closed_percent"] < 5


def test_the_policy_that_users_share_learns_to_meet_minimum_rates():
    env = gym.make("EEClusterMinRate-v0", n_cells=1, n_subcarriers=4, min_rate_bps=5e5, episode_frames=10)

    def score_and_cost(model):
        envs = ee_agents.sb3_recipe(PPO, env)["env"].unwrapped
        envs.seed(1000)
        observations, score = envs.reset(), 0
        for _ in range(10):
            observations, rewards, _, infos = envs.step(model.predict(observations, deterministic=True)[0])
            score += rewards.mean()
        return score, np.mean([info["cost"] for info in infos])

    model = PPO(**ee_agents.sb3_recipe(PPO, env, seed=0))
    score_before, cost_before = score_and_cost(model)
    score, cost = score_and_cost(model.learn(6_000))
    assert cost < 0.5 * cost_before and score > score_before + 0.7
