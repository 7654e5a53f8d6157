"""A recipe trains on a user's subclass of the env, and takes an id that a user registered."""

import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit, TransformReward
from stable_baselines3 import DQN, PPO

import ee_agents
from ee_agents import sb3_recipe
from ee_gym.env import EEClusterEnv
from ee_gym.vector_env import EEClusterVectorEnv
from helpers import TINY

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TRAFFIC, MIN_RATES = {"arrival_rate_bps": 1e6}, {"min_rate_bps": 1e5}


class Fined:
    """Its lambda must follow each copy, and not stay tied to the user's instance."""

    def __init__(self, fine, *args, **settings):
        super().__init__(*args, **TINY | settings)
        self.steps, self.reward = [], lambda: -fine * len(self.steps)

    def step(self, action):
        observation, reward, *rest = super().step(action)
        self.steps.append(reward)
        return observation, 0 * reward + self.reward(), *rest


class FinedEnv(Fined, EEClusterEnv):
    pass


class FinedVectorEnv(Fined, EEClusterVectorEnv):
    pass


def step(envs):
    return envs.step(np.zeros((envs.num_envs, *envs.action_space.shape), envs.action_space.dtype))


@pytest.mark.parametrize(
    ("make", "n_envs"),
    [
        (lambda: FinedEnv(7), 256),
        (lambda: TransformReward(FinedEnv(14), lambda reward: reward / 2), 256),
        (lambda: FinedEnv(7, **MIN_RATES), 32),
        (lambda: FinedVectorEnv(7, 3), 3),
    ],
)
def test_every_copy_plays_the_users_step_with_its_own_state(make, n_envs):
    env = make()
    envs = sb3_recipe(PPO, env)["env"].unwrapped
    envs.reset()
    assert [step(envs)[1].tolist() for _ in range(2)] == [[-7] * n_envs, [-14] * n_envs]
    assert env.unwrapped.steps == []


def test_the_copies_of_an_env_that_was_reset_have_their_own_drops_and_its_time_limit():
    env = TimeLimit(FinedEnv(7, **TRAFFIC), 1)
    env.reset(seed=0)
    envs = sb3_recipe(PPO, env)["env"]
    assert len(np.unique(envs.reset(), axis=0)) == 16 and step(envs)[2].all()


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_vector_subclass_has_the_episodes_of_the_batched_env(mode):
    ours, theirs = (
        sb3_recipe(PPO, vector)["env"]
        for vector in (
            FinedVectorEnv(7, 3, mode, episode_frames=2),
            EEClusterVectorEnv(3, **TINY | {"episode_frames": 2}),
        )
    )
    ours.seed(0), theirs.seed(0)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    for _ in range(4):
        (seen, _, dones, infos), (expected, _, expected_dones, expected_infos) = step(ours), step(theirs)
        np.testing.assert_array_equal(seen, expected)
        np.testing.assert_array_equal(dones, expected_dones)
    for name in ("terminal_observation", "TimeLimit.truncated", "power_w"):
        np.testing.assert_array_equal(infos[2][name], expected_infos[2][name])
    np.testing.assert_array_equal(ours.get_attr("user_positions_m"), theirs.get_attr("user_positions_m"))


@pytest.mark.slow
@pytest.mark.usefixtures("validate_on_few_drops")
@pytest.mark.parametrize("make", [lambda: FinedEnv(7, **MIN_RATES), lambda: FinedVectorEnv(7, 4)])
def test_a_model_logs_the_users_rewards_and_compare_says_that_it_scores_the_stock_env(make):
    env = make()
    n_frames = env.scenario.episode_frames
    model = PPO(**sb3_recipe(PPO, env) | {"n_steps": n_frames, "batch_size": 4 * n_frames}).learn(1)
    assert {episode["r"] for episode in model.ep_info_buffer} == {-7 * sum(range(n_frames + 1))}
    with pytest.warns(UserWarning, match="Fined"):
        ee_agents.compare(env, {"mine": model}, drops=2, optimum=False, progress=False)


def test_the_user_is_told_what_the_copies_share_and_what_a_wrapper_cannot_use():
    env = FinedEnv(7, **TRAFFIC)
    env.lock = threading.Lock()
    with pytest.warns(UserWarning, match="share FinedEnv.lock"):
        sb3_recipe(DQN, env)
    with (
        pytest.warns(UserWarning, match="the subclass FinedEnv"),  # from the wrapper itself
        pytest.warns(UserWarning, match="PerSubcarrier, .* change that FinedEnv makes to them is not used"),
    ):
        sb3_recipe(DQN, FinedEnv(7))
    with pytest.raises(ValueError, match=r"without FinedVectorEnv; pass one env"):
        sb3_recipe(PPO, FinedVectorEnv(7, 2, **TRAFFIC))


def test_a_users_id_brings_its_settings_its_time_limit_and_its_class(monkeypatch):
    for spec in (
        gym.envs.registration.EnvSpec("Mine-v0", "ee_gym.env:EEClusterEnv", kwargs=TINY, max_episode_steps=2),
        gym.envs.registration.EnvSpec("Fined-v0", FinedEnv, kwargs={"fine": 7, **MIN_RATES}),
    ):
        monkeypatch.setitem(gym.registry, spec.id, spec)
    envs = sb3_recipe(PPO, "Mine-v0")["env"]
    assert envs.get_attr("n_cells", 0) == [TINY["n_cells"]] and envs.get_attr("episode_frames", 0) == [2]
    fined = sb3_recipe(PPO, "Fined-v0")["env"].unwrapped
    fined.reset()
    assert (step(fined)[1] == -7).all()
