import warnings

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env

import ee_gym
from ee_gym.env import EEClusterEnv
from ee_gym.scenario import FIELDS
from ee_gym.wrappers import Wideband

ID, CURE = "EEClusterTraffic-v0", r"arrival_rate_bps does not change .* still 1000000.0; use reset\(options="


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make(ID),
        lambda: gym.make("EEClusterPerSubcarrier-v0"),
        lambda: gym.make_vec(ID, 2),
        lambda: ee_gym.parallel_env(ID),
    ],
)
def test_assigning_any_setting_warns_and_reads_back_the_value_in_force(make):
    env = make().unwrapped
    env.reset(seed=0)
    assert env.user_positions_m.shape[-2:] == (9, 2)
    for name in FIELDS:
        before = getattr(env, name)
        with pytest.warns(UserWarning, match=rf"reset\(options=\{{'{name}'"):
            setattr(env, name, 12345)
        assert np.array_equal(getattr(env, name), before)
    with warnings.catch_warnings(action="error"):
        env.reset(options={"p_max_dbm": 20})
        assert env.p_max_dbm == 20
        env.p_max_dbm, env.note = 20, "mine"
    assert env.note == "mine"


def test_a_subclass_may_keep_a_setting_as_an_attribute_before_it_passes_it_on():
    class Mine(EEClusterEnv):
        def __init__(self, n_cells):
            self.n_cells = n_cells
            super().__init__(n_cells=self.n_cells)

    with warnings.catch_warnings(action="error"):
        env = Mine(2)
        env.reset()
    assert env.n_cells == env.scenario.n_cells == 2


def test_gymnasiums_setters_warn_through_wrappers():
    with pytest.warns(UserWarning, match=CURE):
        Wideband(gym.make(ID)).set_wrapper_attr("arrival_rate_bps", 5e6)
    for mode in ("sync", "vector_entry_point"):
        envs = gym.make_vec(ID, 2, mode)
        with pytest.warns(UserWarning, match=CURE):
            envs.set_attr("arrival_rate_bps", [1e6, 5e6])
    with pytest.raises(AttributeError, match="rows of one simulation"):
        envs.set_attr("note", 1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make(ID),
        lambda: gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(ID, 2)),
        lambda: Wideband(ee_gym.parallel_env(ID)),
    ],
)
def test_a_setting_that_is_assigned_to_a_wrapper_gets_a_warning_at_the_reset(make):
    env = make()
    env.arrival_rate_bps = 5e6
    with pytest.warns(UserWarning, match=CURE):
        env.reset()
    with warnings.catch_warnings(action="error"):
        env.reset(options={"arrival_rate_bps": 5e6})


def test_stable_baselines_set_attr_warns_at_the_autoreset_and_its_set_options_works():
    envs = make_vec_env(lambda: gym.make(ID, episode_frames=1))
    envs.reset()
    envs.set_attr("arrival_rate_bps", 5e6)
    with pytest.warns(UserWarning, match=CURE):
        envs.step(envs.action_space.sample()[None])
    envs.set_options({"arrival_rate_bps": 5e6})
    with warnings.catch_warnings(action="error"):
        envs.reset()
    assert envs.envs[0].unwrapped.arrival_rate_bps == 5e6
