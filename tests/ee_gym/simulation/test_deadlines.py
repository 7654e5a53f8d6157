import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv

import ee_agents
import ee_gym

ID, OFF = "EEClusterMinRate-v0", np.full(57, -1.0)


def test_the_deadline_terminates_in_every_face():
    env, envs = gym.make(ID, episode_frames=2), gym.make_vec(ID, 1, episode_frames=2)
    stations, sb3_envs = ee_gym.parallel_env(ID, episode_frames=2), ee_agents.ClusterVecEnv(env)
    for face in (env, envs, stations, sb3_envs):
        face.reset()
    for is_over in (False, True):
        assert env.step(OFF)[2:4] == (is_over, is_over)
        assert [flags.item() for flags in envs.step(OFF[None])[2:4]] == [is_over, is_over]
        ended = stations.step(dict.fromkeys(stations.agents, OFF[:19]))[2:4]
        assert [flags["bs_1"] for flags in ended] == [is_over, is_over]
        *_, done, (info,) = sb3_envs.step(OFF[None])
        assert done.item() == is_over and not info["TimeLimit.truncated"]  # Or its value is bootstrapped.


def test_max_episode_steps_moves_the_deadline_as_it_does_in_the_vector_env():
    with warnings.catch_warnings(action="error"):
        env, envs = gym.make(ID, max_episode_steps=50), gym.make_vec(ID, 1, max_episode_steps=50)
        env.reset(seed=0), envs.reset(seed=0)
    for _ in range(50):
        single, batch = env.step(OFF), envs.step(OFF[None])
        assert np.array_equal(single[0], batch[0][0])
    assert single[2] and single[4]["cost"] == batch[4]["cost"] == pytest.approx(18)


def test_a_time_limit_whose_steps_may_not_be_frames_gets_a_warning():
    env = gym.wrappers.TimeLimit(gym.Wrapper(gym.make(ID)), 50)
    with pytest.warns(UserWarning, match="before its deadline at frame 100"):
        env.reset()


def test_an_autoreset_that_hides_the_cost_gets_a_warning():
    with pytest.warns(UserWarning, match="final_info"):
        gym.make_vec(ID, 2, autoreset_mode="SameStep")
    with pytest.warns(UserWarning, match="final_info"):
        SyncVectorEnv([lambda: gym.make(ID)], autoreset_mode="SameStep").reset()
    with warnings.catch_warnings(action="error"):
        gym.make_vec("EECluster-v0", 2, autoreset_mode="SameStep"), gym.make_vec(ID, 2)
