import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv

import ee_agents
from helpers import IDS


@pytest.mark.filterwarnings("ignore:with autoreset_mode")
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("env_id", IDS)
def test_the_vector_env_equals_single_envs_step_for_step(env_id, mode):
    native = gym.make_vec(env_id, 3, episode_frames=45, autoreset_mode=mode)
    singles = SyncVectorEnv([lambda: gym.make(env_id, episode_frames=45)] * 3, autoreset_mode=mode)
    assert not isinstance(native, SyncVectorEnv)
    assert np.array_equal(native.reset(seed=7)[0], singles.reset(seed=7)[0])
    native.action_space.seed(0)
    for step in range(110):
        actions = native.action_space.sample()
        ours, theirs = native.step(actions), singles.step(actions)
        assert data_equivalence(ours, theirs, exact=True)
        mask = ours[3] & (mode == AutoresetMode.DISABLED) | [
            False,
            step == 3,
            False,
        ]  # Env 1 falls out of step.
        if mask.any():
            assert np.array_equal(
                *(envs.reset(options={"reset_mask": mask})[0] for envs in (native, singles))
            )


@pytest.mark.parametrize("env_id", IDS)
def test_the_sb3_vector_env_equals_single_envs_step_for_step(env_id):
    native = ee_agents.ClusterVecEnv(gym.make(env_id, episode_frames=4), 3, seed=7)
    singles = DummyVecEnv([lambda: gym.make(env_id, episode_frames=4)] * 3)
    singles.seed(7)
    assert np.array_equal(native.reset(), singles.reset())
    for actions in np.random.default_rng(0).uniform(-1, 1, (10, 3, *native.action_space.shape)):
        assert data_equivalence(native.step(actions), singles.step(actions), exact=True)


def test_without_autoreset_an_ended_episode_must_be_reset():
    envs = gym.make_vec("EECluster-v0", 2, autoreset_mode="disabled", max_episode_steps=1)
    with pytest.raises(ResetNeeded):
        envs.step(envs.action_space.sample())
    envs.reset(seed=[1, None])
    assert envs.step(envs.action_space.sample())[3].all()
    with pytest.raises(ResetNeeded, match=r"envs \[0, 1\]"):
        envs.step(envs.action_space.sample())


@pytest.mark.slow
def test_a_vector_env_draws_what_the_single_env_draws():
    envs, env = (
        gym.make_vec("EECluster-v0", 2, render_mode="rgb_array"),
        gym.make("EECluster-v0", render_mode="rgb_array"),
    )
    envs.reset(seed=0), env.reset(seed=1)
    envs.step(np.zeros((2, 48))), env.step(np.zeros(48))
    assert np.array_equal(envs.render()[1], env.render())


def test_a_batch_that_would_not_fit_in_memory_is_refused():
    with pytest.raises(ValueError, match="too large"):
        gym.make_vec("EECluster-v0", 60_000, n_subcarriers=8000)


@pytest.mark.parametrize("env_id", ["EEClusterDelayed-v0", "EEClusterSleep-v0"])
def test_envs_with_one_seed_share_a_draw_of_the_channels_and_still_equal_single_envs(env_id):
    """The episodes span several blocks of frames, and the env that drew first is reset in the middle."""
    native = gym.make_vec(env_id, 4, episode_frames=80)
    singles = SyncVectorEnv([lambda: gym.make(env_id, episode_frames=80)] * 4)
    assert np.array_equal(native.reset(seed=[5, 5, 6, 5])[0], singles.reset(seed=[5, 5, 6, 5])[0])
    drops = native.unwrapped._simulation.channels.drops
    assert drops[0] is drops[1] is drops[3] is not drops[2]
    native.action_space.seed(0)
    for frame in range(120):
        if frame == 10:
            for envs in (native, singles):
                envs.reset(seed=[6, 0, 0, 0], options={"reset_mask": np.arange(4) == 0})
        actions = native.action_space.sample()
        assert data_equivalence(native.step(actions)[:4], singles.step(actions)[:4], exact=True)
