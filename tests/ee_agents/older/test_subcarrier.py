import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

import ee_agents
from ee_agents.older.hybrid.picking import Picker
from helpers import TINY


def test_a_subcarrier_is_credited_for_its_own_action_alone():
    envs = ee_agents.SubcarrierVecEnv(
        gym.make("EECluster-v0", objective="sum_rate"), n_drops=2, replicas=3, seed=0
    )
    observations = envs.reset().reshape(2, 3, 16, -1)
    assert (observations == observations[:, :1]).all() and (observations[0] != observations[1]).any()
    actions = np.zeros((2, 3, 16, 3), np.float32)
    actions[1, 0, 5] = -1
    rewards = envs.step(actions.reshape(-1, 3))[1].reshape(2, 3, 16)
    assert (
        rewards[1, :, 5] == pytest.approx(rewards[1, 0, 5] * np.array([1, -0.5, -0.5]))
        and rewards[1, 0, 5] < -0.1
    )
    rewards[1, :, 5] = 0
    assert rewards == pytest.approx(0, abs=1e-12)


def test_replicas_stay_together_across_episodes():
    envs = ee_agents.SubcarrierVecEnv(gym.make("EECluster-v0", **TINY), n_drops=1, replicas=2, seed=0)
    envs.reset()
    for actions in np.random.default_rng(0).uniform(-1, 1, (15, 4, 2)):
        observations = envs.step(actions)[0]
        assert np.array_equal(observations[:2], observations[2:])


@pytest.mark.slow
def test_a_users_own_model_becomes_a_policy_for_any_number_of_subcarriers():
    model = PPO(
        ee_agents.SubcarrierPolicy, ee_agents.SubcarrierVecEnv("EECluster-v0", 1), n_steps=2, gamma=0
    ).learn(1)
    env = gym.make("EECluster-v0", n_subcarriers=5)
    assert ee_agents.SubcarrierAgent(model, env).predict(env.reset(seed=0)[0])[0] in env.action_space
    with pytest.raises(ValueError, match="does not fit"):
        ee_agents.SubcarrierAgent(model, gym.make("EECluster-v0", n_cells=2))


def test_scores_of_a_scheduling_agent_go_back_to_the_right_users():
    env = gym.make("EECluster-v0", scheduling="agent")

    class StrongestUser:
        observation_space = ee_agents.SubcarrierVecEnv(env, 1).observation_space
        action_space = gym.spaces.Box(-1, 1, (12,))

        def predict(self, features, deterministic):
            return np.tile(np.float32([0, 0, 0] + [1, 0, -1] * 3), (len(features), 1)), None

    observation, _ = env.reset(seed=0)
    own_gain = env.unwrapped.problem.gain.reshape(16, 3, 3, 3)[:, range(3), range(3)]
    user = env.step(ee_agents.SubcarrierAgent(StrongestUser(), env).predict(observation)[0])[-1]["user"]
    assert np.array_equal(user, own_gain.argmax(axis=-1) + np.array([0, 3, 6]))


def test_the_hybrid_agent_picks_by_the_powers_that_the_env_radiates():
    env, levels = gym.make("EECluster-v0"), np.linspace(-1, 1, 48, dtype=np.float32)
    env.reset(seed=0)
    assumed_w = Picker(env.unwrapped.scenario).power_w(levels.reshape(1, 16, 1, 3)).reshape(16, 3)
    assert assumed_w == pytest.approx(env.step(levels)[-1]["power_w"], rel=1e-5)
