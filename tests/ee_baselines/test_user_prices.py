import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO

import ee_agents
import ee_gym
from ee_baselines import UserPrices
from ee_gym.wrappers import DiscretePower
from helpers import TINY

ID = "EEClusterMinRate-v0"


def one_cell(**settings):
    """Two users whose SNRs at the reference power, 0.01 W, are e⁴ − 1 and e² − 1."""
    gain = np.tile(np.expm1([[4.0, 2.0]]) / 0.01, (8, 1, 1))
    channels = ee_gym.load_channels(gain, serving=[0, 0])
    return UserPrices(gym.make(ID, channels=channels, static_power_w=0.38, episode_frames=4, **settings))


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"n_cells": 1, "scheduling": "agent"},
        {"users_per_cell": [1, 4], "min_rate_bps": [0, 1e5, 2e5, 0, 1e9]},
        {"delay_frames": 1, "constraint": "per_bs"},
        {"channel_model": "uma", "speed_mps": 10},
    ],
)
def test_it_is_a_plain_env_that_its_spec_rebuilds(settings):
    env = UserPrices(gym.make(ID, **TINY | settings))
    check_env(env, skip_render_check=True)
    n_users = len(env.unwrapped.scenario.serving)
    assert (env.observation_space.shape, env.action_space.shape) == ((3 * n_users + 1,), (n_users,))
    for twin in (gym.make(env.spec), copy.deepcopy(env)):
        assert np.array_equal(twin.reset(seed=3)[0], env.reset(seed=3)[0])


def test_its_features_on_known_gains():
    env = one_cell(min_rate_bps=8 * 180e3 / np.log(2))  # One nat on every subcarrier.
    cell_nats = np.log(np.exp(4) + np.exp(2) - 1)
    handicap = 2 * np.log((cell_nats + 0.3) / np.array([4.3, 2.3]))
    assert env.reset(seed=0)[0] == pytest.approx([0, 1, handicap[0], 0, 2, handicap[1], 1], abs=1e-4)
    lag = np.arcsinh(20 * 0.25 / 0.75**0.5)  # The weak user gets nothing in the first of four frames.
    assert env.step(np.array([-1, -1]))[0][[3, 4, 6]] == pytest.approx([lag, 2 / 0.75, 0.5], abs=1e-4)


@pytest.mark.parametrize("shortfall_price", [0, 30])
def test_a_price_wins_slots_and_sets_their_water_level(shortfall_price):
    env = one_cell(min_rate_bps=1e8, shortfall_price=shortfall_price)
    env.reset(seed=0)
    for action, user, weight, nats in (([-1, -1], 0, 1, 4), ([-1, 0.6], 1, 64 ** (0.8**4), 2)):
        info = env.step(np.array(action))[-1]
        water_w = weight * 0.38 / 4 / 3.8 - 0.01 / np.expm1(nats)
        assert (info["user"] == user).all() and info["power_w"] == pytest.approx(water_w, rel=1e-3)


def test_the_reward_the_cost_and_the_deadline_pass_through():
    env = one_cell(min_rate_bps=1e6)
    env.reset(seed=0)
    steps = [env.step(np.array([-1, -1])) for _ in range(4)]
    assert [step[-1]["cost"] for step in steps] == pytest.approx([0, 0, 0, 0.08])
    assert [step[2:4] for step in steps] == [(False, False)] * 3 + [(True, True)]
    scenario, (_, reward, *_, info) = env.unwrapped.scenario, steps[0]
    assert reward == pytest.approx(scenario.task.cell_rewards(scenario, info).sum())


@pytest.mark.slow
def test_compare_finds_it_by_itself():
    env = gym.make(ID, **TINY)
    model = PPO("MlpPolicy", UserPrices(gym.make(env.spec)), seed=0)
    model.policy.action_net.weight.data[:], model.policy.action_net.bias.data[:] = 0, 0.5
    policies = {"found": model, "named": ee_agents.with_env(lambda seen: np.full(4, 0.5), UserPrices(env))}
    report = ee_agents.compare(env, policies, drops=3, optimum=False, progress=False)
    assert report["found"]["score"] == report["named"]["score"] != report["deficit"]["score"]


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: gym.make("EECluster-v0"), ValueError, "needs an env with minimum rates"),
        (lambda: DiscretePower(gym.make(ID)), ValueError, "apply that wrapper after UserPrices"),
        (lambda: ee_gym.parallel_env(ID), TypeError, "wraps one env of ee-gym"),
    ],
)
def test_it_says_why_it_cannot_apply(make, error, message):
    with pytest.raises(error, match=message):
        UserPrices(make())
