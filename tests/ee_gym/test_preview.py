import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence

from helpers import TINY


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        ("EECluster-v0", {"objective": "prod_ee", "constraint": "per_bs", "users_per_cell": [1, 3]}),
        ("EEClusterDelayed-v0", {"objective": "sum_ee"}),
        ("EEClusterUrban-v0", {"scheduling": "agent"}),
    ],
)
def test_preview_gives_what_step_would_and_does_not_move_on(env_id, settings):
    envs, untouched = (gym.make_vec(env_id, 2, **TINY | settings | {"episode_frames": 3}) for _ in range(2))
    envs.reset(seed=0), untouched.reset(seed=0)
    all_actions = np.random.default_rng(0).uniform(-1, 1, (6, 2, 3, *envs.single_action_space.shape))
    for frame, actions in enumerate(all_actions):  # Across an episode's end, with the envs out of step.
        rewards, info = envs.preview(actions)
        assert rewards.shape == (2, 3)
        for tried in range(3):
            _, stepped, _, _, stepped_info = copy.deepcopy(envs).step(actions[:, tried])
            previewed = rewards[:, tried], {name: values[:, tried] for name, values in info.items()}
            assert data_equivalence(previewed, (stepped, stepped_info), exact=True)
        assert data_equivalence(envs.step(actions[:, 0]), untouched.step(actions[:, 0]), exact=True)
        for one in (envs, untouched) if frame == 0 else ():
            one.reset(options={"reset_mask": np.array([False, True])})


def test_action_for_builds_the_actions_of_a_preview():
    envs = gym.make_vec("EECluster-v0", 2, **TINY, scheduling="agent")
    observations, _ = envs.reset(seed=0)
    power_w = np.random.default_rng(0).uniform(0.01, 0.1, (2, 3, 2, 2))
    rewards, info = envs.preview(envs.action_for(power_w, observation=observations[:, None]))
    assert info["power_w"] == pytest.approx(power_w, rel=1e-5)
    assert rewards[:, 2] == pytest.approx(envs.step(envs.action_for(power_w[:, 2]))[1])


@pytest.mark.parametrize("env_id", ["EEClusterTraffic-v0", "EEClusterSleep-v0", "EEClusterMinRate-v0"])
def test_a_sequential_task_is_refused_with_the_advice_to_repeat_seeds(env_id):
    envs = gym.make_vec(env_id, 2, **TINY)
    envs.reset(seed=0)
    with pytest.raises(ValueError, match="repeat seeds"):
        envs.preview(envs.action_space.sample()[:, None])


def test_bad_actions_and_a_missing_reset_are_refused():
    envs = gym.make_vec("EECluster-v0", 2, **TINY)
    with pytest.raises(ResetNeeded):
        envs.preview(np.zeros((2, 1, 4)))
    envs.reset(seed=0)
    for shape in [(2, 4), (2, 0, 4), (3, 1, 4), (2, 1, 5)]:
        with pytest.raises(ValueError, match=r"has shape .* takes \(2, [R1], 4\)"):
            envs.preview(np.zeros(shape))
    with pytest.raises(ValueError, match="NaN"):
        envs.preview(np.full((2, 1, 4), np.nan))


def test_a_preview_that_would_not_fit_in_memory_is_refused_before_it_allocates():
    envs = gym.make_vec("EECluster-v0", 1)
    envs.reset(seed=0)
    with pytest.raises(ValueError, match=r"a preview .* is too large: 1 × 1,000,000 × 297"):
        envs.preview(np.broadcast_to(np.float32(0), (1, 10**6, 48)))
