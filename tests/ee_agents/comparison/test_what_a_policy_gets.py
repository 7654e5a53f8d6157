"""Masks, infos, recurrent states and normalization reach a policy as in its training, or the user is told."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker, TimeFeatureWrapper
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecNormalize,
)
from torch import nn

from ee_agents import with_env
from ee_baselines import UserPrices
from ee_gym.wrappers import DiscretePower, PerSubcarrier
from helpers import TINY
from own_policies import act, assert_alike, compare, make, played_there_and_here, ppo

ONLY_FULL = np.array([False, False, False, True])
"""Of `choices`, only both stations at the limit."""


def choices():
    return DiscretePower(PerSubcarrier(make()), [-1, 1])


def masked():
    return ActionMasker(choices(), lambda _: np.array([False, False, False, True]))


class MasksInInfo(gym.Wrapper):
    def reset(self, **keywords):
        observation, info = self.env.reset(**keywords)
        return observation, info | {"action_mask": ONLY_FULL}


class VecMasks(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()

    def has_attr(self, name):
        return name == "action_masks"

    def env_method(self, name, *_, **__):
        return [ONLY_FULL] * self.num_envs


class VectorMasks(gym.vector.VectorWrapper):
    def action_masks(self):
        return np.tile(ONLY_FULL, (self.num_envs, 1))


def assigned():
    env = Monitor(choices())
    env.action_masks = lambda: ONLY_FULL
    return env


def normalized(envs):
    envs = wrappers.vector.NormalizeObservation(envs)
    envs.reset(seed=0)
    return envs


@pytest.mark.parametrize(
    "build",
    [
        masked,
        lambda: VecFrameStack(VecNormalize(make_vec_env(masked, 2)), 2),
        lambda: SubprocVecEnv([masked], "fork"),
    ],
)
def test_a_live_maskable_model_takes_no_forbidden_action(build):
    model = MaskablePPO("MlpPolicy", build(), n_steps=8, batch_size=8, n_epochs=1, seed=0).learn(8)
    with torch.no_grad():
        model.policy.action_net.bias[0] = 100  # Unmasked, it would never send.
    try:
        assert_alike(model, "max_power")
    finally:
        model.get_env().close()


@pytest.mark.parametrize(
    "build",
    [
        assigned,
        lambda: MasksInInfo(choices()),
        lambda: VecFrameStack(DummyVecEnv([lambda: MasksInInfo(choices())] * 2), 2),
        lambda: VecMasks(DummyVecEnv([choices] * 2)),
        lambda: normalized(gym.vector.SyncVectorEnv([masked] * 2)),
        lambda: normalized(gym.vector.SyncVectorEnv([lambda: MasksInInfo(choices())] * 2)),
        lambda: VectorMasks(gym.vector.SyncVectorEnv([choices] * 2)),
    ],
)
def test_masks_are_found_wherever_an_env_offers_them(build):
    assert_alike(with_env(lambda _, action_masks: action_masks.argmax(), build()), "max_power")


def test_masks_are_of_the_frame_that_is_played_and_a_module_gets_them_as_a_tensor():
    class Allowed(nn.Module):
        def forward(self, observation, action_mask):
            return action_mask.unflatten(1, (4, 2)).float().argmax(dim=2)

    def is_on(problem):
        return (problem.gain[:, :, 0] > 1e3).ravel()

    def masks(env):
        return np.eye(2, dtype=bool)[is_on(env.unwrapped.problem).astype(int)].ravel()

    env = ActionMasker(DiscretePower(make(), [-1, 1]), masks)
    assert_alike(with_env(Allowed(), env), lambda x: 2.0 * is_on(env.unwrapped.problem_from(x)) - 1)


@pytest.mark.parametrize(
    ("agent", "build", "message"),
    [
        (lambda _, action_masks=None: 3, choices, "takes action masks, but its env gives none"),
        (lambda _, **keywords: 3, masked, "plays without its env's masks"),
        (lambda _, info: 3, masked, "plays without its env's masks"),
    ],
)
def test_masks_that_do_not_arrive_get_a_warning_and_a_note(agent, build, message):
    with pytest.warns(UserWarning, match=message):
        assert message in compare({"mine": with_env(agent, build())}).notes[0]


@pytest.mark.parametrize(
    "build",
    [
        make,
        lambda: VecFrameStack(make_vec_env(make, 2), 2),
        lambda: normalized(gym.make_vec("EECluster-v0", 2, **make().spec.kwargs)),
    ],
)
def test_a_policy_that_names_info_gets_that_of_its_last_step(build):
    def alternating(_, state):
        return np.full(4, -1.0 if state else 1.0), not state

    assert_alike(with_env(lambda _, info: np.where(info["power_w"].ravel() > 0, -1, 1), build()), alternating)


def test_a_policy_may_read_its_masks_from_info():
    assert_alike(with_env(lambda _, info: info["action_mask"].argmax(), MasksInInfo(choices())), "max_power")


@pytest.mark.parametrize("beneath", [make, lambda: make().unwrapped, lambda: Monitor(make())])
def test_a_wrapper_may_rewrite_the_spaces_of_the_env_beneath_it(beneath):
    model = ppo(TimeFeatureWrapper(beneath(), max_steps=6))

    def by_hand(observation, state):
        return act(model, np.append(observation, np.float32(1 - (state or 0) / 6))), (state or 0) + 1

    assert_alike(model, by_hand)


def test_a_vector_wrapper_that_cannot_be_unpickled_does_not_keep_a_model_from_the_workers():
    model = ppo(VecFrameStack(make_vec_env(make, 1), 2))
    there, here = played_there_and_here(model, make())
    assert there == here


def saved(algorithm, envs):
    options = (
        {"n_steps": 32, "n_epochs": 1} if algorithm is PPO else {"learning_starts": 999, "buffer_size": 9}
    )
    algorithm("MlpPolicy", envs, seed=0, **options).learn(128).save("model")
    return algorithm.load("model")


LEARNERS = [
    (PPO, lambda: gym.make("EEClusterPerSubcarrier-v0")),
    (PPO, lambda: wrappers.RescaleAction(gym.make("EECluster-v0"), np.float32(0), np.float32(1))),
    (SAC, lambda: gym.make("EECluster-v0", episode_frames=4)),
    (DQN, lambda: DiscretePower(PerSubcarrier(gym.make("EECluster-v0")))),
]


@pytest.mark.parametrize(("algorithm", "build"), LEARNERS)
def test_a_lost_vec_normalize_gets_a_warning_behind_any_other_wrappers(algorithm, build):
    envs = VecNormalize(make_vec_env(build, 2, seed=0))
    model = saved(algorithm, envs)
    for lost in (with_env(model, build()), with_env(model, VecFrameStack(envs.venv, 1))):
        with pytest.warns(UserWarning, match="was trained behind VecNormalize"):
            assert "VecNormalize" in compare([lost], "EECluster-v0", drops=1).notes[0]
    envs.save("statistics")
    assert_alike(with_env(model, envs), with_env(model, VecNormalize.load("statistics", envs.venv)), build())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wrap", [lambda envs: envs, lambda envs: VecNormalize(envs, norm_obs=False)])
@pytest.mark.parametrize(("algorithm", "build"), LEARNERS)
def test_a_model_of_raw_observations_gets_no_such_warning(algorithm, build, wrap):
    model = saved(algorithm, wrap(make_vec_env(build, 2, seed=0)))
    assert "VecNormalize" not in str(compare([with_env(model, build())], "EECluster-v0", drops=1).notes)


@pytest.mark.parametrize("norm_obs", [False, True])
def test_a_live_model_in_another_env_is_warned_of_only_if_its_observations_were_normalized(norm_obs, recwarn):
    def build():
        return UserPrices(gym.make("EEClusterMinRate-v0", **TINY))

    model = PPO("MlpPolicy", VecNormalize(make_vec_env(build, 2, seed=0), norm_obs=norm_obs), n_steps=32)
    report = compare([with_env(model.learn(1), build())], build().unwrapped, drops=1)
    assert ("VecNormalize" in str(report.notes)) == norm_obs


def test_loading_a_model_into_an_env_without_its_vec_normalize_gets_a_warning():
    saved(PPO, VecNormalize(make_vec_env(choices, 2)))
    with pytest.warns(UserWarning, match="was trained behind VecNormalize"):
        compare([PPO.load("model", choices())])


@pytest.mark.parametrize(
    "build",
    [
        lambda: VecNormalize(DummyVecEnv([make])),
        lambda: DummyVecEnv([lambda: wrappers.NormalizeObservation(make())]),
    ],
)
def test_a_new_normalizer_in_place_of_the_trained_one_gets_a_warning(build):
    with pytest.warns(UserWarning, match="that has no statistics yet"):
        compare([with_env(lambda _: np.ones(4), build())])


def test_a_default_of_the_policys_own_is_not_replaced_by_the_envs_info():
    seen = []
    compare({"mine": lambda observation, info="mine": seen.append(info) or np.zeros(4)})
    assert set(seen) == {"mine"}
