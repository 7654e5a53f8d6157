import warnings

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize

import ee_agents
from ee_baselines import policy
from ee_gym.unwrapping import make_scenario, nearest_id
from helpers import IDS, TINY

pytestmark = pytest.mark.slow


def make(**settings):
    return gym.make("ee_gym:EECluster-v0", **TINY | settings)


class Bonus(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward + 1, *rest


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (
            lambda: gym.wrappers.ClipReward(make(), 0, 1),
            "ClipReward is not applied, though it may change rewards",
        ),
        (lambda: gym.wrappers.NormalizeReward(make()), "NormalizeReward"),
        (lambda: Bonus(make()), "Bonus is not applied"),
        (lambda: DummyVecEnv([lambda: Monitor(gym.wrappers.ClipReward(make(), 0, 1))]), "ClipReward"),
        (
            lambda: VecNormalize(DummyVecEnv([make]), norm_obs=False),
            "VecNormalize is not applied, though it may change rewards",
        ),
        (
            lambda: gym.wrappers.vector.NormalizeReward(gym.make_vec("EECluster-v0", 2, **TINY)),
            "NormalizeReward",
        ),
        (lambda: DummyVecEnv([make, lambda: make(p_max_dbm=20)]), "only the first is used: p_max_dbm=35.0"),
        (lambda: "EEClusterPerSubcarrier-v0", "PerSubcarrier is not applied"),
    ],
)
def test_training_warns_of_what_it_loses(wrap, message):
    with pytest.warns(UserWarning, match=message):
        ee_agents.train(wrap(), "hybrid", steps=1, progress=False)


def test_what_is_harmless_gets_no_warning():
    with warnings.catch_warnings(action="error"):
        watched = gym.wrappers.RecordEpisodeStatistics(
            gym.wrappers.ClipAction(gym.wrappers.FlattenObservation(make()))
        )
        ee_agents.train(VecMonitor(DummyVecEnv([lambda: watched, make])), "hybrid", steps=1, progress=False)
        assert policy("paper", gym.wrappers.ClipReward(Monitor(make()), 0, 1)).name == "paper"


@pytest.mark.parametrize("vector", [SubprocVecEnv, gym.vector.AsyncVectorEnv])
def test_wrappers_and_settings_are_read_in_other_processes_too(vector):
    envs = vector([lambda: gym.wrappers.TransformReward(make(max_episode_steps=3), lambda reward: -reward)])
    try:
        with pytest.warns(UserWarning, match="TransformReward"):
            assert ee_agents.ClusterVecEnv(envs).scenario.episode_frames == 3
    finally:
        envs.close()


def test_max_episode_steps_is_honoured_everywhere():
    env = make(max_episode_steps=2)
    envs = ee_agents.ClusterVecEnv(env)
    envs.reset()
    assert [envs.step(np.zeros((1, 4)))[2].item() for _ in range(4)] == [False, True] * 2
    assert ee_agents.train(env, "hybrid", steps=1, progress=False).training["scenario"]["episode_frames"] == 2
    assert ee_agents.compare(env, drops=2, progress=False).settings["frames"] == 2
    assert gym.make_vec("EECluster-v0", max_episode_steps=-1).unwrapped.scenario.episode_frames == 100
    for too_long in (
        lambda: gym.make_vec("EECluster-v0", max_episode_steps=500),
        lambda: policy("paper", make(max_episode_steps=7)),
    ):
        with pytest.warns(UserWarning, match="episode_frames makes them longer"):
            too_long()


@pytest.mark.parametrize("env_id", IDS)
def test_a_scenario_with_a_few_changes_is_nearest_to_its_own_id(env_id):
    assert nearest_id(make_scenario(env_id, n_subcarriers=2, p_max_dbm=20)) == env_id
