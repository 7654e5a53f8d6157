"""A recipe's policy can be traced and exported, from one observation, for batches of any size."""

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from stable_baselines3 import DQN, PPO, SAC, TD3

from ee_agents import sb3_recipe
from helpers import TINY

pytestmark = pytest.mark.slow
STALE = {"n_cells": 5, "objective": "prod_ee", "doppler_hz": 10, "delay_frames": 1}


class Actor(torch.nn.Module):
    def __init__(self, policy):
        super().__init__()
        self.policy = policy

    def forward(self, observations):
        outputs = self.policy(observations, deterministic=True)
        return outputs[0] if isinstance(outputs, tuple) else outputs


def actor_with_observations_and_actions(algorithm, env_id, settings):
    recipe = sb3_recipe(algorithm, gym.make_vec(env_id, 7, **TINY | settings), seed=0)
    model, observations = algorithm(**recipe), recipe["env"].reset()
    actions = model.predict(observations, deterministic=True)[0]
    assert algorithm is DQN or np.ptp(actions, axis=0).max() > 1e-4
    return Actor(model.policy).eval(), observations, actions


@pytest.mark.parametrize(
    ("algorithm", "env_id", "settings"),
    [
        (PPO, "EECluster-v0", STALE),
        *((algorithm, "EECluster-v0", {}) for algorithm in (PPO, TD3, SAC, DQN)),
        (PPO, "EEClusterMinRate-v0", {}),
        (PPO, "EEClusterTraffic-v0", {}),
    ],
    ids=str,
)
def test_a_traced_policy_gives_the_models_actions(algorithm, env_id, settings):
    actor, observations, actions = actor_with_observations_and_actions(algorithm, env_id, settings)
    traced = torch.jit.trace(actor, torch.zeros(1, observations.shape[1]))
    np.testing.assert_allclose(traced(torch.tensor(observations)).detach(), actions, atol=1e-6)


@pytest.mark.parametrize(("algorithm", "settings"), [(PPO, STALE), (SAC, {})], ids=str)
def test_onnx_runtime_gives_the_models_actions(algorithm, settings):
    actor, observations, actions = actor_with_observations_and_actions(algorithm, "EECluster-v0", settings)
    example = torch.zeros(1, observations.shape[1])
    torch.onnx.export(actor, (example,), "actor.onnx", dynamic_shapes=[{0: "batch"}])
    (exported,) = onnxruntime.InferenceSession("actor.onnx").run(None, {"observations": observations})
    np.testing.assert_allclose(exported, actions, atol=1e-6)
