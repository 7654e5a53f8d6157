import warnings

import gymnasium as gym
import numpy as np
import pytest
import supersuit
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import TimeLimit
from pettingzoo.utils import BaseParallelWrapper

import ee_agents
import ee_gym
from ee_gym.unwrapping import scenario_of

ID, OFF = "EEClusterMinRate-v0", np.full(57, -1.0)


def test_the_deadline_terminates_in_every_kind_of_env():
    env, envs = gym.make(ID, episode_frames=2), gym.make_vec(ID, 1, episode_frames=2)
    stations, sb3_envs = ee_gym.parallel_env(ID, episode_frames=2), ee_agents.ClusterVecEnv(env)
    for any_env in (env, envs, stations, sb3_envs):
        any_env.reset()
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


def test_a_time_limit_moves_the_deadline_only_of_the_episodes_that_it_starts():
    def deadline(env, **options):
        env.reset(options=options)
        return next(frame for frame in range(1, 200) if env.step(OFF)[2])

    env = gym.make(ID)
    assert deadline(TimeLimit(env, 20)) == 20
    assert [scenario_of(one).episode_frames for one in (env, TimeLimit(env, 80))] == [100, 80]
    assert [deadline(one) for one in (env, TimeLimit(env, 20), TimeLimit(env, 80))] == [100, 20, 80]
    assert deadline(TimeLimit(env, 20), episode_frames=30, p_max_dbm=10) == 20
    assert (deadline(env), env.unwrapped.scenario.p_max_dbm) == (30, 10)


def test_a_time_limit_whose_steps_may_not_be_frames_gets_a_warning():
    env = TimeLimit(gym.Wrapper(gym.make(ID)), 50)
    with pytest.warns(UserWarning, match="before its deadline at frame 100"):
        env.reset()


@pytest.mark.slow
def test_an_autoreset_that_hides_the_cost_gets_a_warning():
    with pytest.warns(UserWarning, match="final_info"):
        gym.make_vec(ID, 2, autoreset_mode="SameStep")
    with pytest.warns(UserWarning, match="final_info"):
        SyncVectorEnv([lambda: gym.make(ID)], autoreset_mode="SameStep").reset()
    with pytest.warns(UserWarning, match="final_info"):
        AsyncVectorEnv([lambda: gym.make(ID)], autoreset_mode="SameStep").close()
    with warnings.catch_warnings(action="error"):
        SyncVectorEnv([lambda: gym.make(ID)]).reset()
        gym.make_vec("EECluster-v0", 2, autoreset_mode="SameStep"), gym.make_vec(ID, 2)


class ReadingInfo(BaseParallelWrapper):
    def reset(self, seed=None, options=None):
        observations, infos = self.env.reset(seed=seed, options=options)
        assert infos["bs_0"]["cost"] == 0
        return observations, infos


@pytest.mark.parametrize("wrap", [lambda env: env, ReadingInfo, supersuit.flatten_v0])
def test_supersuits_autoreset_leaves_the_last_frames_info(wrap):
    envs = supersuit.pettingzoo_env_to_vec_env_v1(wrap(ee_gym.parallel_env(ID, episode_frames=2)))
    envs = supersuit.concat_vec_envs_v1(envs, 2, base_class="stable_baselines3")
    assert all("cost" in info for info in envs.venv.reset(seed=0)[1])
    for cost in [0, 0.72] * 2:
        infos = envs.step(np.full((6, 19), -1.0))[-1]
        assert [info["cost"] for info in infos] == pytest.approx([cost] * 6)
        assert [info["consumed_power_w"] for info in infos] == pytest.approx([24] * 6)
