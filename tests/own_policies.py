"""What the tests of users' own policies share."""

import warnings

import cloudpickle
import gymnasium as gym
import pytest
import torch
from stable_baselines3 import PPO

import ee_agents
from ee_agents.comparison.own.policy import OwnPolicy
from ee_agents.comparison.playing import play_drops
from ee_gym.support.seeding import Part
from helpers import TINY


def make(**settings):
    return gym.make("ee_gym:EECluster-v0", **TINY | settings)


def compare(policies, env=None, **options):
    options = {"drops": 4, "frames": 3, "optimum": False, "progress": False} | options
    return ee_agents.compare(env or make(), policies, **options)


def assert_alike(one, other, env=None, **options):
    with warnings.catch_warnings(action="error"):
        report = compare({"one": one, "other": other}, env, **options)
    assert report.by_drop["one"]["gee"] == pytest.approx(report.by_drop["other"]["gee"], rel=1e-5)
    return report


def played_there_and_here(agent, env):
    """Rewards by drop, after the pickling by which a policy reaches a worker, and without it."""
    scenario = env.unwrapped.scenario
    here = OwnPolicy("mine", agent, scenario)
    there = cloudpickle.loads(cloudpickle.dumps(here))
    return [
        play_drops(scenario, one, {}, 0, range(2), Part.EVALUATION)["reward"].tolist()
        for one in (there, here)
    ]


def ppo(env, **options):
    """Its actions depend strongly on what it sees, so that a lost wrapper shows."""
    model = PPO("MlpPolicy", env, n_steps=16, batch_size=16, n_epochs=1, seed=0, **options).learn(32)
    with torch.no_grad():
        model.policy.action_net.weight.mul_(50)
    return model


def as_if_trained(normalizer):
    """It keeps the statistics of one reset, which is quicker than gathering real ones."""
    normalizer.reset(seed=0)
    normalizer.obs_rms.count += 1000
    return normalizer


def act(model, observation):
    return model.predict(observation, deterministic=True)[0]
