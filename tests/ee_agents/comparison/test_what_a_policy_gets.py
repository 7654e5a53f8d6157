"""Masks, infos, recurrent states and normalization reach a policy as in its training, or the user is told."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker, TimeFeatureWrapper
from stable_baselines3 import A2C, DQN, PPO, SAC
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

from ee_agents import ClusterVecEnv, with_env
from ee_baselines import UserPrices
from ee_gym.wrappers import DiscretePower, PerSubcarrier
from helpers import TINY
from own_policies import act, as_if_trained, assert_alike, compare, make, played_there_and_here, ppo

pytestmark = pytest.mark.slow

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
    return as_if_trained(wrappers.vector.NormalizeObservation(envs))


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
    options = {PPO: {"n_steps": 32, "batch_size": 32, "n_epochs": 1}, A2C: {"n_steps": 32}}.get(
        algorithm, {"learning_starts": 999, "buffer_size": 9}
    )
    algorithm("MlpPolicy", envs, seed=0, **options).learn(64).save("model")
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


@pytest.mark.parametrize("algorithm", [A2C, SAC])
@pytest.mark.parametrize("n_envs", [1, 4])
def test_a_lost_vec_normalize_gets_a_warning_behind_stacked_frames(algorithm, n_envs):
    def stacked():
        return VecFrameStack(make_vec_env(make, n_envs, seed=0), 3)

    with pytest.warns(UserWarning, match="was trained behind VecNormalize"):
        compare([with_env(saved(algorithm, VecNormalize(stacked())), stacked())], drops=1)


def of_rewards(envs):
    return VecNormalize(envs, norm_obs=False)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("algorithm", "build", "n_envs", "wrap"),
    [
        *((*learner, 2, None) for learner in LEARNERS),
        *((*LEARNERS[index], 1, of_rewards) for index in (0, 2)),
        (*LEARNERS[3], 1, None),
    ],
)
def test_a_model_that_shows_that_it_saw_raw_observations_gets_no_such_warning(algorithm, build, n_envs, wrap):
    envs = make_vec_env(build, n_envs, seed=0)
    model = saved(algorithm, wrap(envs) if wrap else envs)
    assert "VecNormalize" not in str(compare([with_env(model, build())], "EECluster-v0", drops=1).notes)


@pytest.mark.parametrize(("algorithm", "wrap"), [(PPO, of_rewards), (SAC, lambda envs: envs)])
def test_a_model_that_cannot_show_it_is_warned_until_its_env_says_so(algorithm, wrap):
    model = saved(algorithm, wrap(make_vec_env(make, 1, seed=0)))
    with pytest.warns(UserWarning, match="may need it"):
        compare([model], drops=1)
    assert_alike(with_env(model, of_rewards(make_vec_env(make))), lambda x: act(model, x), drops=1)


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


@pytest.mark.parametrize(
    ("build", "steps", "message"),
    [
        (lambda: wrappers.NormalizeObservation(make()), 0, "no statistics yet"),
        (lambda: wrappers.NormalizeObservation(make()), 5, "statistics of only 5 observations"),
        (lambda: VecNormalize(ClusterVecEnv(make(), 40)), 0, "no statistics yet"),
    ],
)
def test_so_does_one_that_was_only_reset_or_tried(build, steps, message):
    env = build()
    env.reset()
    for _ in range(steps):
        env.step(np.zeros(4))
    model = ppo(wrappers.NormalizeObservation(make()) if isinstance(env, gym.Env) else make())
    for agent in (lambda _: np.ones(4), model):
        with pytest.warns(UserWarning, match=message):
            assert message in compare([with_env(agent, env)], drops=1).notes[0]


class SacActor(nn.Module):
    """As most are written: `state` is the observation, and the action is the tanh of the mean."""

    def forward(self, state):
        return state[..., :4], state[..., 4:8]


@pytest.mark.parametrize(
    "agent",
    [
        SacActor(),
        lambda x: (x[:4], 0.5),
        lambda x: (x[:4], None, 0.5),
        lambda x, state: (x[:4], state, 0.5),
        [lambda x: x[:4], SacActor()],
    ],
)
def test_outputs_that_are_not_used_get_a_warning_and_a_note(agent):
    with pytest.warns(UserWarning, match="'mine' returns several values.*tanh") as caught:
        report = compare({"mine": agent, "first": lambda x: (x[:4], None)})
    assert len(caught) == 1 and "mine returns several values" in " ".join(report.notes)
    assert report["mine"]["gee"] == pytest.approx(report["first"]["gee"])


def test_a_pair_of_numbers_is_an_action_and_a_state_unless_the_action_has_two_entries():
    def once_a_frame(_, state, episode_start):
        assert state == (None if episode_start else 1)
        return 3, 1

    assert_alike(with_env(once_a_frame, choices()), "max_power")
    for two_slots in (lambda _: (1, 1), lambda _, state: (1, 1), lambda _, **keywords: ((1, 1), 0)):
        assert_alike(with_env(two_slots, PerSubcarrier(make())), "max_power")
    with pytest.warns(UserWarning, match="the rest is not used"):
        compare([with_env(lambda _: (3, 1), choices())])


def test_an_action_of_a_tuple_space_is_not_taken_for_several_outputs():
    half = gym.spaces.Box(-1, 1, (2,))
    env = wrappers.TransformAction(make(), np.concatenate, gym.spaces.Tuple([half, half]))
    action = np.ones(2, np.float32), np.ones(2, np.float32)
    assert_alike(with_env(lambda _: action, env), "max_power")
    assert_alike(with_env(lambda _, state: (action, 1), env), "max_power")


def test_a_default_of_the_policys_own_is_not_replaced_by_the_envs_info():
    seen = []
    compare({"mine": lambda observation, info="mine": seen.append(info) or np.zeros(4)})
    assert set(seen) == {"mine"}
