import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test

import ee_gym
from ee_gym.wrappers import DiscretePower, Wideband
from helpers import TINY

TRAFFIC, SLEEP = "EEClusterTraffic-v0", "EEClusterSleep-v0"


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
@pytest.mark.parametrize(("env_id", "sizes"), [(TRAFFIC, (7, 2)), (SLEEP, (9, 3))])
@pytest.mark.parametrize(
    "settings", [{}, {"n_cells": 1}, {"users_per_cell": [1, 4]}, {"delay_frames": 1, "constraint": "per_bs"}]
)
def test_it_is_a_plain_env_that_its_spec_rebuilds(env_id, sizes, settings):
    env = Wideband(gym.make(env_id, **TINY | settings))
    check_env(env, skip_render_check=True)
    n_cells = env.unwrapped.scenario.n_cells
    assert (env.observation_space.shape[0] / n_cells, env.action_space.shape[0] / n_cells) == sizes
    for twin in (gym.make(env.spec), copy.deepcopy(env)):
        assert np.array_equal(twin.reset(seed=3)[0], env.reset(seed=3)[0])


@pytest.mark.parametrize("users", [[0, 1, 2], [2, 0, 1], [1, 2, 0]])
def test_its_features_on_known_gains_whatever_the_order_of_the_users(users):
    gain = np.array([[1e3, 1e5, 0], [10, 1e3, 1e4]]) / 0.01  # The reference power is 0.01 W.
    np.savez("known.npz", gain=np.tile(gain[:, users], (4, 1, 1)), serving=np.array([0, 0, 1])[users])
    settings = {"static_power_w": 0.38, "arrival_rate_bps": np.array([1e9, 0, 0])[users], "queue_packets": 2}
    env = Wideband(gym.make(TRAFFIC, channels="known.npz", **settings))
    env.reset(seed=0)
    busy, idle = env.step(np.full(4, -1))[0].reshape(2, 7)
    backlog = np.log(0.3 * 0.024 / (4 * 0.38 * 0.02) + 0.01) / 1.5 + 1
    assert busy == pytest.approx([backlog, 5, 2 * np.log1p(24_000 / 14_400 / 4) - 1, 1.5, 1, 1, 1], abs=1e-5)
    assert idle[2:] == pytest.approx([-1, -1, 2, 2, -2], abs=1e-5)
    assert env.step(np.ones(4))[-1]["power_w"].any(axis=0).tolist() == [True, False]


def test_a_station_sends_at_one_level_if_its_first_entry_is_positive():
    env = Wideband(gym.make(TRAFFIC, arrival_rate_bps=1e8))
    env.reset(seed=0)
    power_w = [env.step(np.array([0.1, 1, -0.1, 1, 1, 0]))[-1]["power_w"] for _ in range(2)][-1]
    assert power_w == pytest.approx(np.tile([1, 0, (10_001**0.5 - 1) / 1e4], (16, 1)) * 10**0.5 / 16)


def test_a_sleeper_keeps_its_level_until_it_is_told_to_send_bits():
    env = Wideband(gym.make(SLEEP, n_cells=1, arrival_rate_bps=1e9, load_profile=None))
    env.reset(seed=0)
    actions = [(-1, 1, -0.1), (-1, 1, 1), (-1, 1, -1), (1, 1, 1), (1, 1, 1), (-1, 1, 1), (1, 1, 1)]
    infos = [env.step(np.array(action))[-1] for action in actions]
    assert [info["sleep_level"][0] for info in infos] == [1, 1, 1, 1, 1, 0, 0]
    assert [info["power_w"].any() for info in infos] == [False] * 6 + [True]


def test_an_idle_station_sleeps_if_its_first_entry_is_not_positive_and_its_last_says_how_deep():
    env = Wideband(gym.make(SLEEP))
    env.reset(seed=0)
    assert env.step(np.array([0.1, 1, 1, -0.1, 1, -0.1, -0.1, 1, 0.1]))[-1]["sleep_level"].tolist() == [
        0,
        1,
        2,
    ]


def test_its_reward_differs_from_the_envs_only_by_what_no_policy_changes():
    differences = []
    for seed in range(2):
        env, rng = Wideband(gym.make(TRAFFIC, queue_packets=5)), np.random.default_rng(seed)
        env.reset(seed=0)
        steps = [env.step(rng.uniform(-1, 1, 6)) for _ in range(20)]
        scenario = env.unwrapped.scenario
        own = np.array([scenario.task.cell_rewards(scenario, info).sum() for *_, info in steps])
        differences.append(0.48 * np.array([step[1] for step in steps]) - own)
    assert differences[0] == pytest.approx(differences[1]) and differences[0].min() > 0


def test_under_discrete_power_a_digit_is_a_power_or_a_sleep_level():
    env = DiscretePower(Wideband(gym.make(SLEEP, arrival_rate_bps=1e9)), levels=3)
    assert env.action_space == gym.spaces.Discrete(5**3)
    env.reset(seed=0)
    info = [env.step(2 * 25 + 3 * 5 + 4)[-1] for _ in range(2)][-1]
    assert info["sleep_level"].tolist() == [0, 1, 2]
    assert info["power_w"][0] == pytest.approx([10**0.806 / 16, 0, 0])


@pytest.mark.parametrize("reward", ["shared", "own_cell"])
@pytest.mark.parametrize("env_id", [TRAFFIC, SLEEP])
def test_each_station_of_the_parallel_env_has_its_own_row(env_id, reward):
    settings = {"users_per_cell": [1, 3, 2], "episode_frames": 30, "arrival_rate_bps": 3e6}
    stations = Wideband(ee_gym.parallel_env(env_id, reward=reward, **settings))
    parallel_api_test(stations, 40)
    central = Wideband(gym.make(env_id, **settings))
    central.reset(seed=1), stations.reset(seed=1), central.action_space.seed(0)
    for _ in range(30):
        action = central.action_space.sample()
        observation, total, *_ = central.step(action)
        seen, rewards, *_ = stations.step(dict(zip(stations.agents, action.reshape(3, -1), strict=True)))
        assert np.array_equal(np.concatenate(list(seen.values())), observation)
        assert sum(rewards.values()) == pytest.approx(total * (3 if reward == "shared" else 1))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.make("EECluster-v0"), "needs an env with queues"),
        (lambda: ee_gym.parallel_env(), "needs an env with queues"),
        (lambda: gym.make(TRAFFIC, scheduling="agent"), "needs scheduling='rule'"),
        (lambda: DiscretePower(gym.make(TRAFFIC)), "apply that wrapper after Wideband"),
    ],
)
def test_it_says_why_it_cannot_apply(make, message):
    with pytest.raises(ValueError, match=message):
        Wideband(make())


def test_the_stations_views_convert_to_and_from_the_central_wrappers():
    stations, central = Wideband(ee_gym.parallel_env(SLEEP)), Wideband(gym.make(SLEEP))
    seen, whole = stations.reset(seed=0)[0], central.reset(seed=0)[0]
    assert all(np.array_equal(seen[one], part) for one, part in stations.split_observation(whole).items())
    actions = {one: np.array([-1, 0, depth]) for one, depth in zip(seen, [1, -1, 1], strict=True)}
    stations.step(actions)
    assert np.array_equal(central.step(stations.join_actions(actions))[0], stations.state())


def test_a_subclass_takes_arguments_of_its_own():
    class Scaled(Wideband):
        def __init__(self, env, scale):
            super().__init__(env)
            self.scale = scale

    assert Scaled(gym.make(TRAFFIC), scale=2).scale == 2
