import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO
from stable_baselines3.common import env_checker
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import ee_agents
from ee_gym.env import EEClusterEnv
from ee_gym.model.metrics import TOTALS
from ee_gym.wrappers.per_subcarrier import REWARD_SCALE, PerSubcarrier
from helpers import CONSTRAINTS, OBJECTIVES


def split(env_id="EECluster-v0", **settings):
    return PerSubcarrier(gym.make(env_id, **settings))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"n_cells": 1, "n_subcarriers": 1},
        {"n_cells": 7, "objective": "sum_ee", "weights": np.arange(21)},
        {"delay_frames": 2},
    ],
)
def test_both_checkers_pass(settings):
    with warnings.catch_warnings(action="error"):
        env = gym.make("EEClusterPerSubcarrier-v0", **settings)
        assert env.unwrapped.action_space == env.action_space
        check_env(env.unwrapped, skip_render_check=True)
        env_checker.check_env(env)
    assert gym.make(EnvSpec.from_json(split().spec.to_json())).action_space.shape == (3,)


@pytest.mark.parametrize("env_id", ["EECluster-v0", "EEClusterDelayed-v0"])
@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_frames_rewards_add_up_to_its_lead_over_the_reference_power(env_id, objective, constraint):
    settings = {
        "objective": objective,
        "constraint": constraint,
        "p_max_dbm": 25,
        "weights": np.linspace(1, 2, 9),
    }
    env, whole = split(env_id, **settings), gym.make(env_id, **settings)
    levels, rewards = np.random.default_rng(0).uniform(-0.9, 1, (16, 3)), []
    env.reset(seed=1)
    for subcarrier, level in enumerate(levels):
        _, reward, terminated, truncated, _ = env.step(level)
        assert (terminated, truncated, env.reset()[1]["subcarrier"]) == (True, False, (subcarrier + 1) % 16)
        rewards.append(reward)

    def value(action):
        whole.reset(seed=1)
        return whole.step(action)[1]

    reference_w = np.minimum(
        10**-0.5 / 16, np.inf if objective == "sum_rate" else 0.1 * np.array([0.25, 0.5, 0.75]) / 3.8
    )
    reference = value(whole.unwrapped.action_for(np.full((16, 3), reference_w)))
    assert np.mean(rewards) == pytest.approx(REWARD_SCALE * (value(levels.ravel()) / reference - 1), rel=1e-5)


def test_the_observation_is_small_well_scaled_and_from_a_new_drop_in_every_frame():
    env, seen, places = split(), [], set()
    env.reset(seed=0)
    for _ in range(1600):
        seen.append(env.step(np.zeros(3))[0])
        places.add(env.unwrapped._simulation.channels.drops[0].user_positions_m.tobytes())
        env.reset()
    assert np.shape(seen) == (1600, 14) and len(places) == 101
    assert np.abs(np.mean(seen, axis=0)).max() < 0.6 and np.std(seen, axis=0).max() < 1.5


def test_with_stale_reports_the_observation_does_not_leak_the_true_gain():
    # Without Doppler's correlation an old report says nothing, so all subcarriers look alike.
    env = split(delay_frames=1)
    seen = [env.reset(seed=0)[0], *(env.step(np.zeros(3))[0] for _ in range(15))]
    assert np.ptp(seen, axis=0).max() < 1e-6


@pytest.mark.parametrize("make", [split, lambda **sizes: gym.make("EEClusterPerSubcarrier-v0", **sizes)])
def test_a_monitor_logs_the_last_played_frames_totals_from_the_first_step(make):
    env, whole = (
        Monitor(make(n_subcarriers=3), info_keywords=TOTALS),
        gym.make("EECluster-v0", n_subcarriers=3),
    )
    whole.reset(seed=0)
    first = whole.step(np.zeros(9))[-1]
    whole.reset()
    second = whole.step(np.zeros(9))[-1]
    env.reset(seed=0)
    for frame in [dict.fromkeys(TOTALS, 0)] * 2 + [first] * 3 + [second]:
        logged, after = env.step(np.zeros(3))[-1]["episode"], env.reset()[1]
        assert [(logged[name], after[name]) for name in TOTALS] == [(frame[name],) * 2 for name in TOTALS]
    assert first["gee"] > 0 and env.reset(seed=0)[1]["gee"] == 0


def test_the_id_draws_its_drops_from_an_assigned_generator():
    env, twin = gym.make("EEClusterPerSubcarrier-v0"), split()
    env.np_random = np.random.default_rng(5)
    assert np.array_equal(env.reset()[0], twin.reset(seed=5)[0])
    assert env.np_random.random() == twin.np_random.random()
    env.reset(seed=7)
    assert env.np_random_seed == 7


def test_every_stored_frame_is_played():
    np.savez("own.npz", gain=np.arange(1.0, 6).reshape(5, 1, 1, 1), serving=[0])
    env, seen = split(channels="own.npz"), []
    env.reset(seed=0)
    for _ in range(5):
        seen.append(env.unwrapped.problem.gain.item())
        env.step([0]), env.reset()
    assert seen == [1, 2, 3, 4, 5]


def test_in_prod_ee_a_slot_is_never_quite_off_so_later_steps_still_earn():
    env = split(objective="prod_ee")
    env.reset(seed=0)
    assert -10 * REWARD_SCALE < env.step([-1, -1, -1])[1] < 0 and env.step([1, 1, 1])[1] < 0


def test_evaluation_ranks_policies_even_with_the_monitor_beneath():
    class Constant:
        def __init__(self, level):
            self.level = level

        def predict(self, observations, **_):
            return np.full((len(observations), 3), self.level), None

    def score(level):
        return evaluate_policy(
            Constant(level), make_vec_env("EECluster-v0", seed=0, wrapper_class=PerSubcarrier), 160
        )[0]

    assert score(0.4) > score(-0.2) > score(1.0)


@pytest.mark.slow
def test_stock_ppo_passes_the_constant_in_a_few_seconds():
    env = split("EEClusterDense-v0")
    model = PPO("MlpPolicy", env, n_steps=1024, batch_size=128, learning_rate=2e-3, seed=0).learn(12_000)
    report = ee_agents.compare(
        "EEClusterDense-v0", {"mine": model}, drops=30, frames=1, seed=1, progress=False
    )
    assert report["mine"]["gap_closed_percent"] > 30


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.make("EEClusterTraffic-v0"), "cannot split an env with traffic"),
        (lambda: gym.make("EECluster-v0", scheduling="agent"), "leave out scheduling"),
        (lambda: gym.wrappers.NormalizeObservation(gym.make("EECluster-v0")), "NormalizeObservation beneath"),
        (lambda: gym.wrappers.NormalizeReward(gym.make("EECluster-v0")), "NormalizeReward beneath"),
        (split, "PerSubcarrier beneath"),
        (lambda: gym.make_vec("EECluster-v0", 2), "wraps one env of ee-gym"),
    ],
)
def test_where_it_cannot_apply_it_says_why(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PerSubcarrier(make())


def test_a_bad_action_raises_and_leaves_the_state_as_it_was():
    env, twin = split(), split()
    with pytest.raises(ResetNeeded):
        env.step(np.zeros(3))
    env.reset(seed=0), twin.reset(seed=0)
    for action in (np.zeros(48), 0.5, [0, np.nan, 0]):
        with pytest.raises(ValueError, match="action"):
            env.step(action)
    assert env.step(np.ones(3))[1] == twin.step(np.ones(3))[1]


def test_it_warns_of_weights_that_come_too_late_to_be_observed():
    env = PerSubcarrier(gym.make("EECluster-v0", objective="sum_ee"))
    with pytest.warns(UserWarning, match="its observation lacks them"):
        assert env.reset(options={"weights": list(range(1, 10))})[0].shape == (14,)


def test_it_warns_that_a_subclasss_reward_is_not_used():
    class Penalized(EEClusterEnv):
        def step(self, action):
            observation, _, *rest = super().step(action)
            return observation, -7.0, *rest

    with pytest.warns(UserWarning, match="the subclass Penalized makes to them is not used"):
        PerSubcarrier(Penalized())
