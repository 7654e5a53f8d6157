import copy
import inspect
import pickle
import pydoc

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test
from pettingzoo.utils import parallel_to_aec

import ee_gym
from ee_gym.wrappers import DiscretePower, PerSubcarrier, Wideband


def test_on_one_subcarrier_the_digits_of_an_action_are_the_stations_levels():
    env = DiscretePower(PerSubcarrier(gym.make("EECluster-v0")), levels=[-1, 0.25, 1])
    assert env.action_space == gym.spaces.Discrete(27)
    assert env.action(np.int64(2 * 9 + 0 * 3 + 1)).tolist() == [1, -1, 0.25]
    assert gym.make(env.spec).action(1).tolist() == [-1, -1, 0.25]


@pytest.mark.parametrize(
    ("p_max_dbm", "expected_w"),
    [
        (30, [0, 0.004, 0.01, 0.025, 1]),
        (40, [0, 0.004, 0.01, 0.025, 10]),
        (0, [0, 6.3e-5, 1.6e-4, 4e-4, 1e-3]),
    ],
)
def test_on_whole_frames_the_levels_are_off_the_limit_and_4_db_steps_around_the_reference(
    p_max_dbm, expected_w
):
    env = DiscretePower(
        gym.make("EECluster-v0", n_cells=5, n_subcarriers=1, p_max_dbm=p_max_dbm, static_power_w=0.38)
    )
    assert env.action_space == gym.spaces.MultiDiscrete([5] * 5)
    env.reset(seed=0)
    assert env.step(range(5))[-1]["power_w"].ravel() == pytest.approx(expected_w, rel=0.16)
    assert DiscretePower(env.env, 2).action([0, 1, 0, 0, 0]).tolist() == [-1, 1, -1, -1, -1]


def test_an_agent_that_schedules_picks_a_user_for_each_slot():
    np.savez(
        "own.npz", gain=np.where(np.arange(2)[:, None] == [1, 0, 1, 1], 1e3, 1)[None], serving=[1, 0, 1, 1]
    )
    env = DiscretePower(gym.make("EECluster-v0", channels="own.npz", scheduling="agent"))
    assert env.action_space.nvec.tolist() == [5, 5, 1, 3]
    env.reset(seed=0)
    assert env.step([4, 4, 0, 1])[-1]["user"].tolist() == [[1, 2]]


def test_what_is_no_choice_is_refused():
    whole, split = gym.make("EECluster-v0", n_subcarriers=1), gym.make("EEClusterPerSubcarrier-v0")
    for env, action in [
        (whole, [0, 0, 5]),
        (whole, [0, -1, 0]),
        (whole, [0, 0.5, 0]),
        (split, 125),
        (split, -1),
        (split, [1, 2]),
    ]:
        with pytest.raises(ValueError, match="action must be"):
            DiscretePower(env).action(action)
    for env, levels, message in [
        (whole, 1, "levels must be"),
        (whole, [0, 2], "at most 1"),
        (gym.make("EEClusterPerSubcarrier-v0", n_cells=19), 5, "too many joint actions"),
        (gym.wrappers.RescaleAction(whole, np.float32(0), np.float32(1)), 5, "the env's own actions"),
    ]:
        with pytest.raises(ValueError, match=message):
            DiscretePower(env, levels)


def test_with_minimum_rates_each_user_takes_one_of_as_many_priorities():
    env = DiscretePower(gym.make("EEClusterMinRate-v0", n_cells=1, n_subcarriers=1), [-1, 0.5, 1])
    assert env.action([1, 0, 1, 2]).tolist() == [0.5, -1, 0, 1]


@pytest.mark.parametrize(
    ("env_id", "settings", "counts"),
    [
        ("EECluster-v0", {}, [3, 3]),
        ("EECluster-v0", {"scheduling": "agent"}, [3, 3, 4, 4]),
        ("EEClusterMinRate-v0", {}, [3] * 6),
        ("EEClusterTraffic-v0", {"sleep_levels": [[0.5, 0.02, 0]]}, [3, 3, 2]),
    ],
)
def test_the_stations_of_a_parallel_env_make_the_central_envs_choices(env_id, settings, counts):
    settings = {"n_cells": 2, "n_subcarriers": 2, "users_per_cell": [2, 4], "episode_frames": 9} | settings
    central, stations = (
        DiscretePower(make(env_id, **settings), 3) for make in (gym.make, ee_gym.parallel_env)
    )
    assert stations.action_space("bs_1") == gym.spaces.MultiDiscrete(counts)
    central.reset(seed=0), stations.reset(seed=0), central.action_space.seed(0)
    # Slots and users alternate between the two stations, and the task's controls go by user or by station.
    owners = [0, 1] * (4 if "scheduling" in settings else 2)
    owners += {"EEClusterMinRate-v0": [0, 0, 1, 1, 1, 1], "EEClusterTraffic-v0": [0, 1]}.get(env_id, [])
    while stations.agents:
        joint = central.action_space.sample()
        actions = {f"bs_{m}": joint[np.equal(owners, m)] for m in (0, 1)}
        assert stations.join_actions(actions).tolist() == central.action(joint).tolist()
        assert stations.step(actions)[1]["bs_0"] == central.step(joint)[1]
    parallel_api_test(stations)


def test_behind_wideband_each_station_picks_its_own_digit():
    settings = {
        "n_subcarriers": 2,
        "episode_frames": 30,
        "sleep_levels": "category_1",
        "arrival_rate_bps": 2e5,
    }
    central, stations = (
        DiscretePower(Wideband(make("EEClusterTraffic-v0", **settings)), levels=[0, 1])
        for make in (gym.make, ee_gym.parallel_env)
    )
    assert (space := stations.action_space("bs_2")) == gym.spaces.Discrete(4)
    central.reset(seed=0), stations.reset(seed=0)
    for digits in np.random.default_rng(0).integers(4, size=(30, 3)):
        observations, rewards, *_ = stations.step(dict(zip(stations.agents, digits, strict=True)))
        observation, reward, *_ = central.step(digits @ [16, 4, 1])
        assert np.concatenate(list(observations.values())).tolist() == observation.tolist()
        assert rewards["bs_0"] == pytest.approx(reward)
    stations.reset(options={"p_max_dbm": 20})
    assert stations.action_space("bs_2") is space
    parallel_api_test(stations)


def test_a_station_with_one_slot_has_a_discrete_action_and_what_is_no_choice_is_refused():
    stations = DiscretePower(ee_gym.parallel_env(n_cells=2, n_subcarriers=1, p_max_dbm=30), [-1, 1])
    assert stations.action_space("bs_0") == gym.spaces.Discrete(2)
    stations.reset(seed=0)
    infos = stations.step({"bs_0": 0, "bs_1": np.array([1])})[-1]
    assert [info["power_w"].item() for info in infos.values()] == pytest.approx([0, 1])
    for actions, message in [({"bs_0": 0, "bs_1": 2}, "action of bs_1"), ({"bs_0": 0}, "must have the keys")]:
        with pytest.raises(ValueError, match=message):
            stations.step(actions)
    with pytest.raises(ValueError, match="the env's own actions"):
        DiscretePower(stations)
    with pytest.raises(TypeError, match="parallel_env"):
        DiscretePower(parallel_to_aec(stations.env))


@pytest.mark.parametrize(("wrapper", "names"), [(DiscretePower, ["env", "levels"]), (Wideband, ["env"])])
def test_inspect_and_help_show_the_real_arguments(wrapper, names):
    parameters = inspect.signature(wrapper).parameters
    assert list(parameters) == names
    assert parameters["env"].default is inspect.Parameter.empty
    opening = pydoc.plaintext.docclass(wrapper).partition("Args:")[0]
    assert all(f"{name}: " in opening for name in names) and "*args" not in opening


def test_a_subclass_has_its_own_signature():
    class Coarse(DiscretePower):
        def __init__(self, env, off=-1):
            super().__init__(env, [off, 0])

    assert str(inspect.signature(Coarse)) == "(env, off=-1)"
    assert Coarse(gym.make("EECluster-v0"), off=-0.5).action(np.zeros(48, int)).tolist() == [-0.5] * 48


def test_keywords_copies_pickles_and_specs_give_the_same_wrappers():
    env = DiscretePower(env=Wideband(env=gym.make("EEClusterTraffic-v0")), levels=2)
    spec = gym.envs.registration.EnvSpec.from_json(env.spec.to_json())
    for other in (copy.deepcopy(env), pickle.loads(pickle.dumps(env)), gym.make(spec)):
        assert (type(other), type(other.env), other.action_space.n) == (DiscretePower, Wideband, 8)
    stations = DiscretePower(env=Wideband(env=ee_gym.parallel_env(arrival_rate_bps=1e6)), levels=2)
    assert stations.action_space(stations.possible_agents[0]).n == 2
